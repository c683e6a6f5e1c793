-- Runs each resource's operations, and ends the script. Keys and arguments are as in root.lua.
--
-- Lua builds a function anew on every call of the script, and building the full rules costs more than most
-- operations do. So the three commonest cases have short paths, which build nothing. Each sets `done`, or
-- gives up before it has written anything.
--
-- Invariant: a short path leaves exactly what the full rules would.

local TRY, TAKE, TAKE_WITH_PLACE, GIVE_BACK = 0, 8, 24, 2 -- operation codes with their flags
local LOCK_CLAIMS, TRACKER_CLAIMS = 2, 3 -- a kind: +1 for a tracker, +2 if all operations are on claims with no key

local run_fully
local fields, codes, bodies = { '.m', '.c', 0, 0 }, { 0, 0, 0, 0 }, { 0, 0, 0, 0 }
local capacity, sets, deletes = 4, nil, nil
-- What short/room.lua last read and wrote. The next lock is likely to have the same.
local terms, weight, own_limit, own_lease, packed_held, packed_due, undeclared_at

for k = 2, #KEYS, 2 do
  local hash, kind, last = KEYS[k], nil, nil
  kind, last, fields[3], codes[3], bodies[3], at = unpack_from('>BHHc0BHc0', input, at)
  last = last + 2
  if last > capacity then
    -- Growing a table step by step costs more than filling it.
    capacity = last
    fields, codes, bodies = { unpack(fields, 1, last) }, { unpack(codes, 1, last) }, { unpack(bodies, 1, last) }
  end
  for i = 4, last do fields[i], codes[i], bodies[i], at = unpack_from('>Hc0BHc0', input, at) end
  local values = call('HMGET', hash, unpack(fields, 1, last))

  local totals, config, done = values[1], values[2], false
  local held, waiting, keyed_held, keyed_waiting, shares, due, low, cursor, watched = 0, 0, 0, 0, 0, NEVER, NEVER, 0, 0
  local limit, lease, suspend, replicas = nil, nil, 0, 0
  if totals then
    held, waiting, keyed_held, keyed_waiting, shares, due, low, cursor, watched = unpack_from(TOTALS, totals)
  end
  if config then
    local declared
    declared, limit, lease, suspend, replicas = unpack_from('>BxI4I4BB', config, 9)
    if declared == 0 then limit, lease = nil, nil end
  end

  if keyed_waiting + watched + suspend == 0 and due > now then
    if kind == LOCK_CLAIMS and waiting == 0 then
      include 'short/room.lua'
    elseif kind == LOCK_CLAIMS and last == 3 and codes[3] == GIVE_BACK and values[3] and replicas == 0 then
      include 'short/hand_over.lua'
    elseif kind == TRACKER_CLAIMS and last == 3 and waiting + keyed_held == 0 then
      include 'short/edge.lua'
    end
  end

  if not done then
    run_fully = run_fully or (function()
      include 'pool.lua'
      include 'operations.lua'
    end)()
    run_fully(k, kind % 2 == 1, last, fields, values, codes, bodies)
  end
end

if root_changed then
  call('SET', KEYS[1], pack('>BI8I8I8BBc0Hc0', FORMAT, epoch, clock, lost_at, granted, #known_server, known_server,
    #removed, removed))
end
if mail then
  for client, letters in pairs(mail) do redis.pcall('SPUBLISH', ARGV[1] .. 'to:' .. client, concat(letters)) end
end
reply[2] = pack('>I8I8I8', epoch, clock, since_loss)
return concat(reply)
