-- For wrk. Arguments: the number of keys, the number of routes, and any header lines, of which each key gets one.
-- With BATCH in the environment, each request is a batch of that many keys.
local batch = tonumber(os.getenv("BATCH"))
local keys, routes, headers
local prepared = {}

local function target(key)
  if not batch then return "/doc" .. (key % routes) .. "/" .. key end
  local paths = {}
  -- Escaped, as generated clients send them.
  for index = 1, batch do paths[index] = "path=%2Fdoc0%2F" .. math.random(keys) end
  return "/_batch?" .. table.concat(paths, "&")
end

local function build(key)
  local header = #headers > 0 and headers[key % #headers + 1] .. "\r\n" or ""
  return "GET " .. target(key) .. " HTTP/1.1\r\nHost: bench\r\n" .. header .. "\r\n"
end

function init(arguments)
  keys, routes = tonumber(arguments[1]), tonumber(arguments[2])
  headers = {}
  for index = 3, #arguments do headers[index - 2] = arguments[index] end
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
