<?xml version="1.0" encoding="UTF-8"?>
<scenario name="Take a sensor's emergency call">
  <recv request="MESSAGE">
    <action>
      <ereg regexp="^MESSAGE urn:service:sos.fire " search_in="msg" check_it="true" assign_to="seen"/>
      <ereg regexp="sip:door@alerts.example" search_in="hdr" header="P-Asserted-Identity:" check_it="true" assign_to="seen"/>
      <ereg regexp="purpose=EmergencyCallData.cap" search_in="hdr" header="Call-Info:" check_it="true" assign_to="seen"/>
      <ereg regexp="SMOKE.*50.5 8.5" search_in="body" check_it="true" assign_to="seen"/>
    </action>
  </recv>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:];tag=[pid]
    [last_Call-ID:]
    [last_CSeq:]
    Warning: 399 sipp "engines are rolling"
    Content-Length: 0
  ]]></send>
</scenario>
