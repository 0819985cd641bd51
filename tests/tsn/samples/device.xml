<?xml version="1.0" encoding="UTF-8"?>
<!-- A brake controller with two scheduled streams, in the TSN notation of TCNOpen 2.x. -->
<device host-name="brake1" type="BCU">
  <bus-interface-list>
    <bus-interface network-id="1" name="eth0" host-ip="10.0.1.1">
      <telegram name="BrakeForce" com-id="1000" data-set-id="1000" com-parameter-id="3" type="source">
        <pd-parameter cycle="1000"/>
        <destination id="1" uri="239.1.1.3"/>
      </telegram>
      <telegram name="WheelSpeed" com-id="1001" data-set-id="1001" com-parameter-id="3" type="source">
        <pd-parameter cycle="2000"/>
        <destination id="1" uri="239.1.1.4"/>
      </telegram>
    </bus-interface>
  </bus-interface-list>
  <com-parameter-list>
    <com-parameter id="3" qos="7" vlan="10" tsn="on"/>
  </com-parameter-list>
  <data-set-list>
    <data-set id="1000" name="BrakeForce">
      <element name="measured" type="TIMEDATE64"/>
      <element name="force" type="UINT16" scale="0.01" unit="kN"/>
    </data-set>
    <data-set id="1001" name="WheelSpeed">
      <element name="axles" type="UINT16" array-size="4" scale="0.01" unit="km/h"/>
    </data-set>
  </data-set-list>
</device>
