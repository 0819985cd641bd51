<?xml version="1.0" encoding="UTF-8"?>
<!-- A central control unit. The addresses are those of the first plane. -->
<device host-name="ccu1" type="CCU">
  <bus-interface-list>
    <bus-interface network-id="1" name="eth0" host-ip="10.0.1.1">
      <pd-com-parameter marshall="on" timeout-value="500000" validity-behavior="zero"/>

      <telegram name="DriverCommand" com-id="1100" data-set-id="1100" com-parameter-id="1" type="sink">
        <pd-parameter cycle="100000"/>
        <source id="1" uri1="10.0.1.2">
          <sdt-parameter smi1="1100" udv="1" tx-period="100" rx-period="50" n-rxsafe="10"/>
        </source>
        <destination id="1" uri="10.0.1.1"/>
      </telegram>
      <telegram name="Odometry" com-id="1200" data-set-id="1200" com-parameter-id="3" type="sink">
        <pd-parameter cycle="20000"/>
        <source id="1" uri1="10.0.1.2"/>
        <destination id="1" uri="239.1.2.1"/>
      </telegram>

      <telegram name="BrakeDemand" com-id="1300" data-set-id="1300" com-parameter-id="3" type="source">
        <pd-parameter cycle="20000"/>
        <destination id="1" uri="239.1.2.2">
          <sdt-parameter smi1="1300" udv="1" tx-period="20" rx-period="20" n-rxsafe="25"/>
        </destination>
      </telegram>
      <telegram name="DoorRelease" com-id="1400" data-set-id="1400" com-parameter-id="1" type="source">
        <pd-parameter cycle="100000"/>
        <destination id="1" uri="239.1.2.3"/>
      </telegram>

      <telegram name="Diagnosis" com-id="1500" data-set-id="1500" com-parameter-id="2" type="sink">
        <md-parameter protocol="udp" reply-timeout="1000000"/>
      </telegram>
    </bus-interface>
  </bus-interface-list>

  <com-parameter-list>
    <com-parameter id="1" qos="5" ttl="64"/>
    <com-parameter id="2" qos="3" ttl="64"/>
    <com-parameter id="3" qos="7" vlan="10" tsn="on"/>
  </com-parameter-list>

  <data-set-list>
    <data-set id="1100" name="DriverCommand">
      <element name="brake" type="UINT8" unit="%"/>
      <element name="open_doors" type="BOOL8"/>
      <element name="reserved" type="UINT16"/>
      <element name="sdt_trailer" type="UINT8" array-size="16"/>
    </data-set>
    <data-set id="1200" name="Odometry">
      <element name="speed" type="UINT16" scale="0.01" unit="km/h"/>
    </data-set>
    <data-set id="1300" name="BrakeDemand">
      <element name="brake" type="UINT8" unit="%"/>
      <element name="emergency" type="BOOL8"/>
      <element name="reserved" type="UINT16"/>
      <element name="sdt_trailer" type="UINT8" array-size="16"/>
    </data-set>
    <data-set id="1400" name="DoorRelease">
      <element name="release" type="BOOL8"/>
    </data-set>
    <data-set id="1500" name="Diagnosis">
      <element name="driver_channel" type="CHAR8" array-size="16"/>
      <element name="planes_alive" type="UINT8"/>
      <element name="missed_launches" type="UINT32"/>
    </data-set>
  </data-set-list>
</device>
