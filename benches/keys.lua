-- For wrk. Arguments: the number of keys, the number of routes, and optionally a header line.
local keys, routes, tail
local prepared = {}

local function build(key)
  return "GET /doc" .. (key % routes) .. "/" .. key .. tail
end

function init(arguments)
  keys, routes = tonumber(arguments[1]), tonumber(arguments[2])
  tail = " HTTP/1.1\r\nHost: bench\r\n" .. (arguments[3] and arguments[3] .. "\r\n" or "") .. "\r\n"
  for key = 1, math.min(keys, 1000) do prepared[key] = build(key) end
end

function request()
  local key = math.random(keys)
  return prepared[key] or build(key)
end

function done(summary, latency)
  local errors = summary.errors
  io.write(string.format("RESULT %d %d %d %d\n", summary.requests, summary.duration, latency:percentile(99),
    errors.connect + errors.read + errors.write + errors.status + errors.timeout))
end
