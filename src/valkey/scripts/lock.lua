-- Takes or renews the fleet lock. Returns its holder and the entry, read in the same step:
-- otherwise the last holder could store and leave between the two.
local entry_key, lock_key = KEYS[1], KEYS[2]
local bid, displace, lease = ARGV[1], ARGV[2], ARGV[3]

local holder = redis.pcall('GET', lock_key)
if type(holder) ~= 'string' or #holder ~= #bid or holder == bid or holder == displace then
  redis.call('SET', lock_key, bid, 'PX', lease)
  holder = bid
end
local entry = redis.pcall('GET', entry_key)
return { holder, type(entry) == 'string' and entry }
