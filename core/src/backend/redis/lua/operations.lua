-- The operations on one lock or tracker, and the function that runs a resource's share of a batch.
-- Keys and arguments are as in root.lua.
--
-- Invariant: every operation names its entry or the version that it expects, so running one twice has the
-- effect of once.

local ACQUIRE, RENEW, RELEASE, DETACH, READ, INSPECT, CONFIGURE, RESTORE = 0, 1, 2, 3, 4, 5, 6, 7
local MOST_REMOVED = 16000 -- bytes

-- A sweep may not have come to a lapsed entry yet, and it must not be revived.
local function load_live(id)
  local e = load(id)
  if not e or e[EXPIRY] > now then return e end
  extract(e)
  admit_after(e)
end

-- Always writes, so that a WAIT after it covers the entry.
local function renew(e, with_place)
  if byte(e[ID]) ~= AT then e[EXPIRY] = math.max(e[EXPIRY], now + (declared_lease or e[LEASE]) * 1000) end
  if e[TOKEN] == 0 and call('ZADD', queue, '0', member(e)) == 1 then wake_at(0) end
  save(e)
  return report(e, with_place)
end

-- flags: +1 if it may queue, +2 to be told its place, +4 if its parent's id follows the terms, +8 if its
-- stamp and token from before a loss follow that.
local function acquire(id, flags, terms)
  local with_place, nested, stamp, token = flags % 4 >= 2, false, 0, 0
  if flags >= 8 then terms, stamp, token = sub(terms, 1, -17), unpack_from('>I8I8', terms, #terms - 15) end
  if flags % 8 >= 4 then
    local parent = load_live(sub(terms, -24))
    terms, nested = sub(terms, 1, -25), parent and parent[TOKEN] ~= 0
  end
  local old = stored[id] and load_live(id)
  if old and (old[TOKEN] ~= 0 or (token == 0 and not nested)) then return renew(old, with_place) end
  local mode, weight, max, lease, rank, key = unpack_from('>BI4I4I4I4Hc0', terms)
  local e = { now + (declared_lease or lease) * 1000, 0, stamp, mode, weight, max, lease, rank, key, id, sub(terms, 6) }
  if mode == DRAIN then urgent = true end

  if token ~= 0 then
    -- A holder from before the loss. Until something new is granted, all such holders fitted together.
    if now >= recovery_end(e) or (granted == 1 and not has_room(e)) then return REFUSED end
    if old then extract(old) end
    e[TOKEN], clock = token, math.max(clock, token)
    insert(e)
    return report(e)
  end

  if is_overweight(e) then return pack('>BI4', OVERWEIGHT, limit or max) end
  if stamp == 0 then e[STAMP] = clock < now and now or clock + 1 end
  if nested or (fits(e) and precedes(e, key)) then
    if old then extract(old) end
    grant(e)
  elseif flags % 2 == 1 then
    tick()
    insert(e)
  else
    return REFUSED
  end
  return report(e, with_place)
end

local function release(id, only_warn, token)
  local e = load(id)
  if not e or (token ~= 0 and token ~= e[TOKEN]) then return MISSING end
  if only_warn then
    tell(e, TELL_REVOKED)
  else
    extract(e)
    admit_after(e)
  end
  return DONE
end

local function configure(value)
  put('.c', value)
  use_config(value)
  wake_at(0) -- so that the next call sweeps under the new rules
  changed, urgent = true, true
  return DONE
end

local function removed_at()
  local found = string.find(removed, sub(redis.sha1hex(hash), 1, 8), 1, true)
  return found and unpack_from('>I8', removed, found + 8) or 0
end

-- The rarer operations.
local function run(code, id, flags, number, blob)
  local version = config and unpack_from('>I8', config) or 0
  if code == RENEW then
    local e = load_live(id)
    if not e then return MISSING end
    if e[MODE] == SHARE and e[TOKEN] ~= 0 and e[WEIGHT] ~= number then
      count(e, -1)
      e[WEIGHT] = number
      count(e, 1)
    end
    return renew(e, flags == 1)
  elseif code == DETACH then
    local owned = load_live(blob)
    local e = load_live(id)
    if owned then
      owned[EXPIRY] = math.max(owned[EXPIRY], now + number)
      save(owned)
    elseif e and e[TOKEN] ~= 0 then
      extract(e)
      e[ID], e[EXPIRY] = blob, now + number
      insert(e)
    end
  elseif code == INSPECT then
    -- wire.rs lets no write come before this in a batch. What a sweep has just done is in `stored`.
    local page, found = call('HSCAN', hash, number, 'COUNT', STEP), {}
    for i = 1, #page[2], 2 do
      local field, value = page[2][i], page[2][i + 1]
      if stored[field] ~= nil then value = stored[field] end
      if value and byte(field) ~= DOT then found[#found + 1] = pack('>Hc0Hc0', #field, field, #value, value) end
    end
    return pack('>BI8I8I4c0', PAGE, tonumber(page[1]), now, #found, concat(found))
  elseif code == CONFIGURE then
    if version ~= number then return MISSING end
    if blob == '' and restoring then
      removed = pack('>c8I8c0', redis.sha1hex(hash), tick(), sub(removed, 1, MOST_REMOVED))
    end
    return configure(blob ~= '' and pack('>I8c0', tick(), blob))
  elseif code == RESTORE and restoring and version < number and removed_at() < number then
    clock = math.max(clock, number)
    return configure(pack('>I8c0', number, blob))
  end
  return DONE
end

-- Writing back -----------------------------------------------------------------------------------------

local function in_chunks(command, items, total)
  for i = 1, total, 2000 do call(command, hash, unpack(items, i, math.min(total, i + 1999))) end
end

local function flush(existed, watched)
  if leaving then call('ZREM', queue, leaving) end
  local empty = plain[1] + plain[2] + keyed_held + keyed_waiting == 0
  if empty then due, low, cursor = NEVER, NEVER, 0 end
  if empty and not config then
    if existed then call('DEL', hash) end
    return
  end
  local layout = plain[1] + keyed_held < CROWD and TOTALS or CROWD_TOTALS
  local sets = { '.m', pack(layout, plain[1], plain[2], keyed_held, keyed_waiting, shares, due, low, cursor, watched) }
  local set_count, deletes, delete_count = 2, nil, 0
  for field, value in pairs(written) do
    if value then
      sets[set_count + 1], sets[set_count + 2], set_count = field, value, set_count + 2
    else
      deletes, delete_count = deletes or {}, delete_count + 1
      deletes[delete_count] = field
    end
  end
  in_chunks('HSET', sets, set_count)
  if deletes then in_chunks('HDEL', deletes, delete_count) end
end

-- A refused publish must not fail the call after its writes. Waiters recheck anyway.
local function publish(channel, message)
  redis.pcall('SPUBLISH', ARGV[1] .. channel, message)
end

-- `fields` and `values` are what was read from the hash: .m, .c, and from 3 to `last` each operation's entry.
return function(k, is_tracker, last, fields, values, codes, bodies)
  hash, queue = KEYS[k], KEYS[k + 1]
  stored, written, any_written = {}, {}, false
  for i = 3, last do stored[fields[i]] = values[i] end
  lines, leaving, queued_reply, changed, urgent, budget = nil, nil, nil, false, false, STEP
  use_config(values[2])
  local watched, inspected = 0, false
  if values[1] then
    local held, waiting
    held, waiting, keyed_held, keyed_waiting, shares, due, low, cursor, watched = unpack_from(TOTALS, values[1])
    plain = { held, waiting }
    if due <= now then sweep() end
  else
    plain, keyed_held, keyed_waiting, shares, due, low, cursor = { 0, 0 }, 0, 0, 0, NEVER, NEVER, 0
  end

  for i = 3, last do
    local code, outcome = codes[i] % 8, DONE
    local flags = (codes[i] - code) / 8
    if code == ACQUIRE then
      outcome = acquire(fields[i], flags, bodies[i])
    elseif code == RELEASE then
      outcome = release(fields[i], flags == 2, flags >= 1 and unpack_from('>I8', bodies[i]) or 0)
    elseif code ~= READ then
      local number, rest = unpack_from('>I8', bodies[i])
      outcome, inspected = run(code, fields[i], flags, number, sub(bodies[i], rest)), inspected or code == INSPECT
    end
    replies = replies + 1
    reply[replies] = outcome
  end

  local announce = changed and (watched == 1 or inspected)
  if inspected and config and watched == 0 then watched, any_written = 1, true elseif announce then watched = 0 end
  if any_written then flush(values[1], watched) end
  if urgent or (changed and is_tracker) then tick() end
  local view = pack(VIEW, epoch, clock, due == NEVER and NEVER or (due > now and due - now or 0),
    since_loss, plain[1], plain[2], keyed_held, keyed_waiting, shares, config and #config or 0, config or '')
  replies = replies + 1
  reply[replies] = view
  if urgent or announce or (changed and is_tracker) then
    local path = sub(hash, string.find(hash, ':v1:', 1, true) + 4)
    local message = pack('>Hc0c0', #path, path, view)
    if changed and is_tracker then publish('on:' .. path, message) end
    if urgent then publish('all', message) end
    if announce then publish('changes', path) end
  end
end
