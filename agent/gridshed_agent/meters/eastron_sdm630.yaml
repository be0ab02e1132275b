# Eastron SDM630. From mbmd and other open-source drivers; not tried on a real device.
version: 1
function: 4
max_gap: 8
max_registers: 80
request_pause_s: 0.1        # without it, openWB found that reads fail now and then
input_range_v: [173, 500]   # so a voltage transformer of 100 to 120 V is too low for it
quantities:
  voltage: {address: 42, unit: V_LN}
  active_power: {address: 52, unit: W}
  reactive_power: {address: 60, unit: var}
  frequency: {address: 70, unit: Hz}
line_voltage: {address: 206, unit: V_LL}
