-- Stores the entry, if there is one and room for it, and frees the lock if it is still ours.
local entry_key, lock_key = KEYS[1], KEYS[2]
local bid, entry, keep = ARGV[1], ARGV[2], ARGV[3]

local stored = #entry > 0 and redis.pcall('SET', entry_key, entry, 'PX', keep)
if redis.call('GET', lock_key) == bid then
  redis.call('DEL', lock_key)
end
-- A refusal is passed on only now, so that it does not keep the lock.
return stored
