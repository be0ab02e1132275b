# Janitza UMG 96RM-E. From the open-source drivers of OpenEMS and VenusOS-Janitza; not tried on a real device.
version: 1
max_gap: 24
quantities:
  voltage: {address: 19000, unit: V_LN}   # of L1 alone
  active_power: {address: 19026, unit: W}
  reactive_power: {address: 19042, unit: var}
  frequency: {address: 19050, unit: Hz}
line_voltage: {address: 19006, unit: V_LL}   # from L1 to L2
