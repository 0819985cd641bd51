<?xml version="1.0" encoding="UTF-8"?>
<!-- A door controller: it reports its state and obeys the train's door command. -->
<device host-name="door1" type="DCU">
  <bus-interface-list>
    <bus-interface network-id="1" name="eth0" host-ip="10.0.1.1">
      <pd-com-parameter marshall="on" timeout-value="500000" validity-behavior="zero"/>
      <telegram name="DoorStatus" com-id="2001" data-set-id="2001" com-parameter-id="1" type="source">
        <pd-parameter cycle="100000"/>
        <destination id="1" uri="239.1.1.1"/>
      </telegram>
      <telegram name="DoorCommand" com-id="2002" data-set-id="2002" com-parameter-id="1" type="sink">
        <pd-parameter cycle="100000"/>
        <destination id="1" uri="239.1.1.2"/>
      </telegram>
    </bus-interface>
  </bus-interface-list>
  <com-parameter-list>
    <com-parameter id="1" qos="5" ttl="64"/>
  </com-parameter-list>
  <data-set-list>
    <data-set id="2001" name="DoorStatus">
      <element name="closed" type="BOOL8"/>
      <element name="locked" type="ANTIVALENT8"/>
      <element name="temperature" type="INT16" scale="0.1" unit="°C"/>
      <element name="label" type="CHAR8" array-size="8"/>
      <element name="leaves" type="2003" array-size="2"/>
    </data-set>
    <data-set id="2002" name="DoorCommand">
      <element name="release" type="BOOL8"/>
      <element name="speed" type="UINT16" scale="0.01" unit="km/h"/>
    </data-set>
    <data-set id="2003" name="Leaf">
      <element name="gap" type="UINT16" unit="mm"/>
      <element name="current" type="UINT16" scale="0.001" unit="A"/>
    </data-set>
  </data-set-list>
</device>
