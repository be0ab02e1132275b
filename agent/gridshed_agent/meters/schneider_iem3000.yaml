# Schneider Electric iEM3000 series. From the open-source driver mbmd; not tried on a real device.
version: 1
quantities:
  voltage: {address: 3035, unit: V_LN}
  active_power: {address: 3059, unit: kW}
  reactive_power: {address: 3067, unit: kvar}
  frequency: {address: 3109, unit: Hz}
