# Eastron SDM630. From the open-source driver mbmd; not tried on a real device.
version: 1
function: 4
max_gap: 8
max_registers: 80
quantities:
  voltage: {address: 42, unit: V_LN}
  active_power: {address: 52, unit: W}
  reactive_power: {address: 60, unit: var}
  frequency: {address: 70, unit: Hz}
