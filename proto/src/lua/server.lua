-- What the rules learn from the server besides its keys, and how they reach clients. The simulator has its own.

local server = {}

function server.now()
  local time = redis.pcall('TIME')
  -- Redis's own error does not say which command it refused.
  if time.err then error({ err = 'PENSTOCKTIME refused' }) end
  return time[1] * 1000000 + time[2]
end

-- All that outlives a call, where this runs as a function: the run id, which a process never changes, and the
-- partitions that it has served. FLUSHALL leaves both.
local run_id, served = nil, {}

-- The run id, or nil where INFO is denied or has none; and whether this is a replica. It is read here and not by the
-- client, because a proxy may lead one connection to one server after another.
function server.identify()
  local info = redis.pcall('INFO', 'server', 'replication')
  if type(info) ~= 'string' then return nil, false end
  local id = string.match(info, '\nrun_id:(%w+)')
  run_id = id and #id <= 64 and id or nil
  return run_id, string.find(info, '\nrole:slave', 1, true) ~= nil
end

-- The same from memory. A script has none, and reading it costs too much for every call, so there it is ''.
function server.as_identified()
  if not is_kept then return '', false end
  if run_id then return run_id, false end
  return server.identify()
end

-- Notes that this process serves a partition, and says whether it has before.
function server.note_served(partition)
  local has_served = served[partition]
  served[partition] = true
  return has_served
end

-- For how long, at least, this server has lost nothing. INFO tells of a flush or a promotion, but not when it was.
function server.intact_for()
  local info = redis.pcall('INFO', 'server', 'replication', 'commandstats')
  if type(info) ~= 'string' or string.find(info, '\nmaster_replid2:0*[1-9a-f]') then return 0 end
  for _, command in ipairs({ 'flushall', 'flushdb', 'swapdb' }) do
    if string.find(info, '\ncmdstat_' .. command .. ':calls=[1-9]') then return 0 end
  end
  -- It is a difference of whole seconds, and so up to one too many.
  return math.max((string.match(info, '\nuptime_in_seconds:(%d+)') or 0) - 1, 0) * 1000000
end

-- Gives the number of listeners, or nil. Some servers have no sharded channels. A refusal must not fail the call after
-- its writes: waiters recheck anyway.
function server.publish(channel, message)
  local listeners = redis.pcall('SPUBLISH', channel, message)
  if type(listeners) ~= 'number' then listeners = redis.pcall('PUBLISH', channel, message) end
  return type(listeners) == 'number' and listeners or nil
end

return server
