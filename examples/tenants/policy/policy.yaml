# The base policy, which applies to every tenant.
version: 1
limits: { rooms: 5 }
roles:
  engineer: { tools: ["*"] }
