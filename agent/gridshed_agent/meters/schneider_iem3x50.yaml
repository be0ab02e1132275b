# Schneider Electric iEM3150, iEM3250 and iEM3350, which have no reactive power.
# From open-source drivers that quote the manual; not tried on a real device.
version: 1
quantities:
  voltage: {address: 3035, unit: V_LN}
  active_power: {address: 3059, unit: kW}
  frequency: {address: 3109, unit: Hz}
line_voltage: {address: 3025, unit: V_LL}
