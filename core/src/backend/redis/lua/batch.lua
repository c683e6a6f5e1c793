-- Runs each resource's operations, and ends the script. Keys and arguments are as in root.lua.
--
-- Most calls only take and give back permits of a lock that has room. That case is decided here, with no
-- function built or called; at the first doubt, before anything is written, the full rules take over.
--
-- Invariant: this path leaves exactly what operations.lua would.

local TRY, TAKE, GIVE_BACK = 0, 8, 2 -- operation codes with their flags
local TRACKER, UNKEYED = 1, 2 -- what the client says of a resource's operations
local ALL_DONE = 7

local run_fully
local fields, codes, bodies, sets, deletes = { '.m', '.c', false }, { 0, 0, 0 }, { 0, 0, 0 }, { '.m', 0, 0, 0 }, { 0 }
local terms, weight, own_limit, own_lease, _ -- of the latest acquire: the next is likely to have the same

for k = 2, #KEYS, 2 do
  local hash, kind, last = KEYS[k], nil, nil
  kind, last, fields[3], codes[3], bodies[3], at = unpack_from('>BHHc0BHc0', input, at)
  last = last + 2
  for i = 4, last do fields[i], codes[i], bodies[i], at = unpack_from('>Hc0BHc0', input, at) end
  local values = call('HMGET', hash, unpack(fields, 1, last))

  local quick, totals, config = kind == UNKEYED, values[1], values[2]
  local held, keyed_held, due, low, cursor, limit, lease = 0, 0, NEVER, NEVER, 0, nil, nil
  if quick and totals then
    local waiting, keyed_waiting, watched
    held, waiting, keyed_held, keyed_waiting, _, due, low, cursor, watched = unpack_from(TOTALS, totals)
    quick = waiting + keyed_waiting + watched == 0 and due > now
  end
  if quick and config then
    local suspend
    limit, lease, suspend = unpack_from('>I4I4B', config, 11)
    quick = suspend == 0
  end

  local first_token = clock < now and now or clock + 1
  local token, set_count, delete_count = first_token, 2, 0
  for i = 3, quick and last or 0 do
    local code, value = codes[i], values[i]
    if code == GIVE_BACK and value then
      held, delete_count = held - unpack_from('>I4', value, 26), delete_count + 1
      deletes[delete_count] = fields[i]
    elseif (code == TAKE or code == TRY) and not value then
      if bodies[i] ~= terms then
        terms = bodies[i]
        weight, own_limit, own_lease = unpack_from('>xI4I4I4', terms)
      end
      local span = (lease or own_lease) * 1000
      held = held + weight
      quick = held <= (limit or own_limit) and now >= lost_at + GRACE + span
      if not quick then break end
      local expiry = now + span
      if expiry < due then due = expiry end
      if expiry < low then low = expiry end
      sets[set_count + 1], sets[set_count + 2] = fields[i], pack('>I8I8I8c0', expiry, token, token, terms)
      set_count, token = set_count + 2, token + 1
    else
      quick = false
      break
    end
  end

  if quick then
    if set_count > 2 then clock, granted, root_changed = token - 1, 1, true end
    if held + keyed_held == 0 and not config then
      call('DEL', hash)
    else
      if held + keyed_held == 0 then due, low, cursor = NEVER, NEVER, 0 end
      sets[2] = pack(TOTALS, held, 0, keyed_held, 0, 0, due, low, cursor, 0)
      call('HSET', hash, unpack(sets, 1, set_count))
      if delete_count > 0 then call('HDEL', hash, unpack(deletes, 1, delete_count)) end
    end
    replies = replies + 1
    reply[replies] = pack('>BI8Hc0', ALL_DONE, first_token, config and #config or 0, config or '')
  else
    run_fully = run_fully or full_rules()
    run_fully(k, kind == TRACKER, last, fields, values, codes, bodies)
  end
end

if root_changed then
  call('SET', KEYS[1], pack('>BI8I8I8BBc0Hc0', FORMAT, epoch, clock, lost_at, granted, #known_server, known_server,
    #removed, removed))
end
if mail then
  for client, letters in pairs(mail) do redis.pcall('SPUBLISH', ARGV[1] .. 'to:' .. client, concat(letters)) end
end
reply[2] = pack('>I8I8I8', epoch, clock, lost_at == 0 and NEVER or math.max(now - lost_at, 0))
return concat(reply)
