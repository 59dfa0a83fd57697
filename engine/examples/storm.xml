<?xml version="1.0" encoding="UTF-8"?>
<alert xmlns="urn:oasis:names:tc:emergency:cap:1.2">
  <identifier>storm-1</identifier>
  <sender>met@agency.example</sender>
  <sent>2026-01-15T14:00:00+01:00</sent>
  <status>Exercise</status>
  <msgType>Alert</msgType>
  <scope>Public</scope>
  <info>
    <language>en</language>
    <category>Met</category>
    <event>Hurricane-force wind</event>
    <responseType>Shelter</responseType>
    <urgency>Immediate</urgency>
    <severity>Extreme</severity>
    <certainty>Observed</certainty>
    <expires>2026-01-15T20:00:00+01:00</expires>
    <senderName>Example Weather Service</senderName>
    <headline>Exercise: gusts of up to 160 km/h</headline>
    <description>A storm front is moving in from the west. Trees will fall and roofs may be torn off.</description>
    <instruction>Stay indoors and away from windows.</instruction>
    <area>
      <areaDesc>The west and the centre</areaDesc>
      <polygon>48.2,6.0 47.6,9.4 49.1,12.6 50.8,11.4 52.3,13.8 54.6,10.2 53.9,6.0 48.2,6.0</polygon>
    </area>
  </info>
</alert>
