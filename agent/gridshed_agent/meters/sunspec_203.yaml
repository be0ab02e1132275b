# SunSpec model 203: a three-phase wye meter, in integers with scale factors.
# From SunSpec's model file; not tried on a real device. Addresses count from the model's ID register.
version: 1
sunspec_model: 203
max_gap: 24
quantities:
  voltage: {address: 7, format: int16, scale_factor_address: 15, unit: V_LN}
  frequency: {address: 16, format: int16, scale_factor_address: 17, unit: Hz}
  active_power: {address: 18, format: int16, scale_factor_address: 22, unit: W}
  reactive_power: {address: 28, format: int16, scale_factor_address: 32, unit: var}
line_voltage: {address: 11, format: int16, scale_factor_address: 15, unit: V_LL}
