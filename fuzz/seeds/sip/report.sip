MESSAGE urn:service:sos SIP/2.0
Via: SIP/2.0/TCP a.example;branch=z9hG4bK1
From: <sip:a@a.example>;tag=1
To: 112
Call-ID: 1
CSeq: 1 MESSAGE
Geolocation: <cid:p@a.example>;routing-allowed=yes
Call-Info: <cid:c@a.example>;purpose=EmergencyCallData.cap
Content-Type: multipart/mixed;boundary=b

--b
Content-Type: application/pidf+xml
Content-ID: <p@a.example>

<presence xmlns:gp="urn:ietf:params:xml:ns:pidf:geopriv10"><gp:geopriv><gp:location-info><Point xmlns="http://www.opengis.net/gml"><pos>1 2</pos></Point></gp:location-info><gp:usage-rules><retention-expiry>2030-01-01T00:00:00Z</retention-expiry></gp:usage-rules></gp:geopriv></presence>
--b--
