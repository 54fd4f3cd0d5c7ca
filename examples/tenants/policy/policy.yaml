# The base policy, which applies to every tenant.
version: 1
include: [warroom:recommended]
limits: { rooms: 5 }
roles:
  engineer: { tools: ["*"] }
