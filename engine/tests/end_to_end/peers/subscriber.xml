<?xml version="1.0" encoding="UTF-8"?>
<scenario name="Subscribe for a point, get an alert, unsubscribe">
  <send retrans="500"><![CDATA[
    SUBSCRIBE sip:alerts@alerts.example SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    Max-Forwards: 70
    From: <sip:sipp@client.example>;tag=[pid]-[call_number]
    To: <sip:alerts@alerts.example>
    Call-ID: [call_id]
    CSeq: 1 SUBSCRIBE
    Contact: <sip:sipp@[local_ip]:[local_port];transport=[transport]>
    Event: common-alerting-protocol
    Content-Type: application/simple-filter+xml
    Content-Length: [len]

    <filter-set xmlns="urn:ietf:params:xml:ns:simple-filter"><filter id="1"><trigger>
    <alertArea xmlns="urn:ietf:params:xml:ns:alert-filter">
    <Point xmlns="http://www.opengis.net/gml"><pos>50 8</pos></Point>
    </alertArea></trigger></filter></filter-set>
  ]]></send>
  <recv response="200" rrs="true"/>

  <recv request="NOTIFY">
    <action><ereg regexp="active;expires=" search_in="hdr" header="Subscription-State:" check_it="true" assign_to="seen"/></action>
  </recv>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0
  ]]></send>
  <nop><action><exec command="echo confirmed"/></action></nop>

  <recv request="NOTIFY">
    <action><ereg regexp="Take shelter" search_in="body" check_it="true" assign_to="seen"/></action>
  </recv>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0
  ]]></send>

  <send retrans="500"><![CDATA[
    SUBSCRIBE [next_url] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    Max-Forwards: 70
    [routes]
    From: <sip:sipp@client.example>;tag=[pid]-[call_number]
    To: <sip:alerts@alerts.example>[peer_tag_param]
    Call-ID: [call_id]
    CSeq: 2 SUBSCRIBE
    Event: common-alerting-protocol
    Expires: 0
    Content-Length: 0
  ]]></send>
  <recv response="200"/>
  <recv request="NOTIFY">
    <action><ereg regexp="terminated" search_in="hdr" header="Subscription-State:" check_it="true" assign_to="seen"/></action>
  </recv>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0
  ]]></send>
</scenario>
