-- Notes that this instance is alive, and takes, renews or gives up its roles. Returns who has them.
local reader_key, spare_key, members_key = KEYS[1], KEYS[2], KEYS[3]
local instance, note, would_read, would_keep_spare, lease = ARGV[1], ARGV[2], ARGV[3], ARGV[4], ARGV[5]
local LISTED_FOR_SECONDS = 3

local function holder_after_bid(key, is_wanted)
  local holder = redis.pcall('GET', key)
  if type(holder) == 'string' and holder ~= instance then
    return holder
  elseif is_wanted then
    redis.call('SET', key, instance, 'PX', lease)
    return instance
  elseif holder then
    redis.call('DEL', key)
  end
  return false
end

local reader = holder_after_bid(reader_key, would_read == '1')
local spare = holder_after_bid(spare_key, would_keep_spare == '1' and reader ~= instance)

local now, members = tonumber(redis.call('TIME')[1]), {}
if redis.call('TYPE', members_key).ok ~= 'hash' then
  redis.call('DEL', members_key)
end
if note == '' then
  redis.call('HDEL', members_key, instance)
else
  redis.call('HSET', members_key, instance, now .. ' ' .. note)
  redis.call('EXPIRE', members_key, 60)
end
if reader == instance then
  local listed = redis.call('HGETALL', members_key)
  for index = 1, #listed, 2 do
    local seen_at, theirs = listed[index + 1]:match('^(%d+) (.*)$')
    if seen_at and math.abs(now - seen_at) <= LISTED_FOR_SECONDS then
      table.insert(members, { listed[index], theirs })
    else
      redis.call('HDEL', members_key, listed[index])
    end
  end
end
return { reader, spare, redis.call('HLEN', members_key), members }
