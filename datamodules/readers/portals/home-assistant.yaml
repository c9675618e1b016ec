# Home Assistant's history has a row for each change of state.
format_version: 1
tables:
- portal: Home Assistant history
  columns: {entity_id: meter, state: load, last_changed: time}
  states: true
