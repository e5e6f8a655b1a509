# yaml-language-server: $schema=../schemas/manifest.schema.json
version: 1

# A key's own field replaces the default whole.
defaults:
  ipAccessList:
    - {source: 203.0.113.0/24, description: production egress}
  expireAfter: 365d
  maxOverlap: 14d # A rotated key works until its users have left it, and this long at most.

# A breach fails validate, plan and apply.
policy:
  requireExpiry: true
  forbidOpenAccess: true
  forbiddenRoles: [Admin]
  exempt: [break-glass]

keys:
  # The handle is the key's identity in the state, and its default name.
  grafana:
    name: Grafana metrics
    roles: [Basic Service API Reader]

  # After 90 days, `keyctl rotate` makes a new key. The old one works for a day at least.
  etl:
    roles: [Service API Reader]
    expireAfter: 120d
    rotation: {every: 90d, overlap: 24h}

  # Kept disabled until it is needed, and safe from a careless edit.
  break-glass:
    roles: [Admin]
    state: disabled
    expireAt: never
    ipAccessList:
      - {source: 198.51.100.7, description: office}
    preventDestroy: true
