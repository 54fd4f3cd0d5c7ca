version: 1
include: [warroom:recommended]
routes:
  # The gateway adds this header to each request. The token never enters the room.
  weather:
    url: "{var:WEATHER_URL}"
    headers: { Authorization: "Bearer {env:WEATHER_TOKEN}" }
    methods: [GET]
sandboxes:
  default:
    network: { routes: [weather] }
tools:
  forecast:
    description: Get the weather forecast for a city.
    script: curl -sS "$WARROOM_ROUTES/weather/$ARG_CITY"
    params:
      city: { pattern: "[a-z]+", required: true }
  fetch:
    description: Download a URL. The sandbox has no host allowlist, so the gateway refuses every host.
    run: curl -sS --noproxy "" -- {{url}}
    params:
      url: { pattern: "https?://.+", required: true }
roles:
  agent: { tools: [forecast, fetch] }
