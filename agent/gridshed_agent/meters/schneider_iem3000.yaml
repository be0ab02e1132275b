# Schneider Electric iEM3155, iEM3255, iEM3355, iEM3455 and iEM3555.
# From mbmd and other open-source drivers; not tried on a real device.
version: 1
quantities:
  voltage: {address: 3035, unit: V_LN}
  active_power: {address: 3059, unit: kW}
  reactive_power: {address: 3067, unit: kvar}
  frequency: {address: 3109, unit: Hz}
line_voltage: {address: 3025, unit: V_LL}
if_absent:
  reactive_power: the iEM3150, iEM3250 and iEM3350 have no reactive power; their profile is schneider_iem3x50
