-- Adds items to a stream whose ids count bytes, so that trimming by id bounds its size. A new stream counts on
-- from the time in microseconds, which is usually past the ids of one that was lost.
local stream, capacity = KEYS[1], ARGV[1]

local last = redis.call('TYPE', stream).ok == 'stream' and redis.call('XREVRANGE', stream, '+', '-', 'COUNT', 1)[1]
local bytes = last and tonumber(last[1]:match('^%d+'))
-- Past 2^52, which no stream of ours reaches, Lua's numbers are not exact.
if not bytes or bytes > 2 ^ 52 then
  redis.call('DEL', stream)
  local time = redis.call('TIME')
  bytes = time[1] * 1000000 + time[2]
end
local id
for index = 2, #ARGV do
  bytes = bytes + #ARGV[index]
  local oldest = string.format('%.0f', math.max(bytes - capacity, 0))
  id = redis.call('XADD', stream, 'MINID', '~', oldest, string.format('%.0f-0', bytes), 'item', ARGV[index])
end
redis.call('EXPIRE', stream, 600)
return id
