# SunSpec model 213: a three-phase wye meter, in floats.
# From SunSpec's model file; not tried on a real device. Addresses count from the model's ID register.
version: 1
sunspec_model: 213
max_gap: 32
quantities:
  voltage: {address: 10, unit: V_LN}
  frequency: {address: 26, unit: Hz}
  active_power: {address: 28, unit: W}
  reactive_power: {address: 44, unit: var}
line_voltage: {address: 18, unit: V_LL}
