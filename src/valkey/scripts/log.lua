-- The log as a stream. Each record is: v <format> epoch <id> server <run id> kind <..> tags <..>
-- Only a ring passes the second key, and a number of moves other than 0.
local log, moves_key = KEYS[1], KEYS[2]
local fresh_epoch, moves, action = ARGV[1], ARGV[2], ARGV[3]

local function info(section)
  local text = redis.pcall('INFO', section)
  return type(text) == 'string' and text or ''
end

local function newest_up_to(id)
  local record = redis.call('XREVRANGE', log, id, '-', 'COUNT', 1)[1]
  return record and { id = record[1], epoch = record[2][4], server = record[2][6] }
end

-- A replica that is cut off would answer every poll with nothing new. Without INFO, a write
-- that changes nothing gives it away.
local replication = info('replication')
local trial = replication == '' and redis.pcall('XTRIM', log, 'MAXLEN', 1000000000)
if replication:find('role:slave') or (type(trial) == 'table' and trial.err:find('READONLY')) then
  return redis.error_reply('READONLY this server is a replica')
end

local server = string.match(info('server'), 'run_id:(%x+)') or ''

-- The ring's log has been elsewhere since this server last held it, so this copy lacks those purges.
local has_moved = moves ~= '0' and tonumber(moves) > (tonumber(redis.call('GET', moves_key)) or 0)

local function add(epoch, kind, tags)
  redis.call('XADD', log, 'MAXLEN', '~', 10000, '*',
    'v', 1, 'epoch', epoch, 'server', server, 'kind', kind, 'tags', tags)
  if has_moved then
    redis.call('SET', moves_key, moves)
  end
end

-- Another server process may have lost the newest records, so it begins an epoch of its own.
local head = newest_up_to('+')
local is_lost = not head or head.server ~= server or has_moved

if action == 'append' then
  add(is_lost and fresh_epoch or head.epoch, ARGV[4], ARGV[5])
  local _, replicas = string.gsub(replication, 'state=online', '')
  return replicas
end

local at_epoch, at_id = ARGV[4], ARGV[5]
local anchor = head
if head and head.id ~= at_id then
  anchor = at_id ~= '' and newest_up_to(at_id)
end
local is_known = anchor and anchor.epoch == at_epoch
local is_exact = is_known and anchor.id == at_id
-- Trimming takes the oldest records first. If older ones remain, the reader's was rolled back.
local is_rolled_back = anchor and not is_exact and (not is_known or head.epoch == at_epoch)
if is_lost or is_rolled_back then
  add(fresh_epoch, 'hard', '')
end

-- Before 6.2, Redis has no exclusive ranges.
local records = redis.call('XRANGE', log, is_known and anchor.id or '-', '+', 'COUNT', ARGV[6] + (is_known and 1 or 0))
if is_known and records[1] and records[1][1] == anchor.id then
  table.remove(records, 1)
end
return { is_exact and 0 or 1, records }
