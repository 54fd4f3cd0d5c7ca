# The policy that `npm start` serves: the default policy with the recommended settings.
version: 1
include: [default.yaml, warroom:recommended]
