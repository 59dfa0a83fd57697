<?xml version="1.0" encoding="UTF-8"?>
<scenario name="Publish alert.xml with digest">
  <send retrans="500"><![CDATA[
    PUBLISH sip:alerts@alerts.example SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    Max-Forwards: 70
    From: <sip:met@agency.example>;tag=[pid]
    To: <sip:alerts@alerts.example>
    Call-ID: [call_id]
    CSeq: 1 PUBLISH
    Event: common-alerting-protocol
    Content-Length: 0
  ]]></send>
  <recv response="401" auth="true"/>

  <send retrans="500"><![CDATA[
    PUBLISH sip:alerts@alerts.example SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    Max-Forwards: 70
    From: <sip:met@agency.example>;tag=[pid]
    To: <sip:alerts@alerts.example>
    Call-ID: [call_id]
    CSeq: 2 PUBLISH
    [authentication]
    Event: common-alerting-protocol
    Content-Type: application/common-alerting-protocol+xml
    Content-Length: [len]

    [file name="alert.xml"]
  ]]></send>
  <recv response="200">
    <action><ereg regexp="[0-9a-f]+" search_in="hdr" header="SIP-ETag:" check_it="true" assign_to="tag"/></action>
  </recv>
  <Reference variables="tag"/>
</scenario>
