-- The items after an id. If the stream now ends before that id, it was lost or rolled back, and all of it is new.
local stream, after, count = KEYS[1], ARGV[1], ARGV[2]

if redis.call('TYPE', stream).ok ~= 'stream' then
  return {}
end
local is_behind = #redis.call('XRANGE', stream, after, '+', 'COUNT', 1) == 0
return redis.call('XRANGE', stream, is_behind and '-' or '(' .. after, '+', 'COUNT', count)
