# yaml-language-server: $schema=../schemas/manifest.schema.json
version: 1

# Every key inherits these values. If a key sets a field itself, its value replaces the whole default.
defaults:
  ipAccessList:
    - {source: 203.0.113.0/24, description: production egress}
  expireAfter: 365d
  # After a rotation, the old key keeps working while it is still in use, for up to 14 days.
  maxOverlap: 14d

# If a key breaks one of these rules, validate, plan and apply fail.
policy:
  requireExpiry: true
  forbidOpenAccess: true
  forbiddenRoles: [Admin]
  exempt: [break-glass]

keys:
  # "grafana" is the key's handle, by which commands and the state refer to the key.
  # The console shows `name`, or the handle if there is no `name`.
  grafana:
    name: Grafana metrics
    roles: [Basic Service API Reader]

  # Once this key is 90 days old, `keyctl rotate` replaces it with a new key.
  # The old key keeps working for at least 24 hours, so that applications can switch.
  etl:
    roles: [Service API Reader]
    expireAfter: 120d
    rotation: {every: 90d, overlap: 24h}

  # This admin key is for emergencies, and stays disabled until someone needs it.
  # With `preventDestroy`, keyctl refuses to delete the key even if this block is removed.
  break-glass:
    roles: [Admin]
    state: disabled
    expireAt: never
    ipAccessList:
      - {source: 198.51.100.7, description: office}
    preventDestroy: true
