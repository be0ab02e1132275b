# Schneider Electric PM5100 series. From SolarNetwork's open-source driver; not tried on a real device.
version: 1
quantities:
  voltage: {address: 3035, unit: V_LN}
  active_power: {address: 3059, unit: kW}
  reactive_power: {address: 3067, unit: kvar}
  frequency: {address: 3109, unit: Hz}
line_voltage: {address: 3025, unit: V_LL}
