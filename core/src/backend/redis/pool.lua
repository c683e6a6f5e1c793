#!lua flags=allow-oom
-- Runs a batch of operations on the locks and trackers of one partition.
--
-- KEYS[1]           the partition's root: format, epoch, clock, time of the last loss, server
-- KEYS[2n], [2n+1]  the n-th resource's hash of entries, and its queue
-- ARGV[1]           the prefix of the partition's channels
-- ARGV[2]           a header, then each resource's operations. wire.rs writes it and reads the reply.
--
-- Invariants: the totals in a hash equal the sums over its entries; an entry is in the queue exactly while
-- its token is 0; a new token is given only where `fits` says so; the clock never falls. Every operation
-- names its entry, so running one twice has the effect of once. Times are Unix microseconds.

local call, pack, unpack_from, sub, concat = redis.call, struct.pack, struct.unpack, string.sub, table.concat

local FORMAT = 1
local NEVER = 2 ^ 53
local GRACE = 1000000 -- how long after a loss clients may still be renewing at the old primary
local RESTORE_WINDOW = 60 * 1000000
local MOST_REMOVED = 1000 * 16 -- bytes
local STEP = 1000 -- the most entries that one call sweeps, or admits, in one resource
local PERMIT, GUARD, SHARE, DRAIN = 0, 1, 2, 3
local ACQUIRE, RENEW, RELEASE, DETACH, READ, INSPECT, CONFIGURE, RESTORE = 0, 1, 2, 3, 4, 5, 6, 7
local DONE, MISSING, REFUSED = '\0', '\1', '\2'
local GRANTED, QUEUED, OVERWEIGHT, PAGE = 3, 4, 5, 6
local TELL_GRANTED, TELL_SHARED, TELL_REVOKED, TELL_CHECK = 0, 1, 2, 3
local DRAINS = 'drains' -- the key under which a tracker's drains queue
local DOT, AT = 46, 64 -- first bytes of the hash's own fields, and of detached entries

local channels, input = ARGV[1], ARGV[2]
local time = call('TIME')
local now = time[1] * 1000000 + time[2]

-- The root ---------------------------------------------------------------------------------------------

local nonce, seen_epoch, seen_clock, server_age, suspect, server, at = unpack_from('>c8I8I8I8BBc0', input)
local epoch, clock, lost_at, granted, known_server = 0, 0, 0, 0, ''
local removed = '' -- the declarations removed since the loss, which must not be restored: digest and time
local root, root_changed = call('GET', KEYS[1]), false
if root then
  local format = string.byte(root)
  if format ~= FORMAT then return redis.error_reply('PENSTOCKFORMAT ' .. tostring(format)) end
  epoch, clock, lost_at, granted, known_server, removed = unpack_from('>xI8I8I8BBc0Hc0', root)
end

local function tick()
  clock = clock < now and now or clock + 1
  root_changed = true
  return clock
end

local replaced = server ~= '' and known_server ~= '' and server ~= known_server
if not root or replaced or seen_clock > clock or seen_epoch > epoch or (suspect == 1 and seen_epoch == epoch) then
  -- Writes may be missing, unless this is the first that anyone knows of this Redis.
  if seen_epoch ~= 0 then
    lost_at = now
  elseif root then
    lost_at = now - server_age
  end
  clock = math.max(clock, seen_clock)
  epoch, granted, known_server = tick(), 0, server
elseif seen_epoch ~= 0 and seen_epoch ~= epoch and lost_at == 0 then
  -- A newcomer began this epoch, and could not know that there was one before.
  lost_at = math.min(epoch, now)
  tick()
end
if known_server == '' and server ~= '' then known_server, root_changed = server, true end
local restoring = lost_at ~= 0 and now < math.max(lost_at, epoch) + RESTORE_WINDOW
if removed ~= '' and not restoring then removed, root_changed = '', true end

-- The resource at hand ---------------------------------------------------------------------------------

local hash, queue
local stored -- field -> its value, or false for none; what Redis has, overlaid with `written`
local written, any_written
local plain, lines -- {held, waiting} with no key, and key -> the same
local keyed_held, keyed_waiting, shares
local due, low, cursor -- no lease ends before `due`; `low` is the same for the sweep now at `cursor`
local config, limit, declared_lease, suspended, blocked, min_replicas
local changed, urgent, budget
local queued_reply -- id -> where this call's reply says that it waits
local reply, replies = { nonce, '' }, 2
local mail

local function get(field)
  local value = stored[field]
  if value == nil then
    value = call('HGET', hash, field)
    stored[field] = value
  end
  return value
end

local function put(field, value)
  stored[field], written[field], any_written = value, value, true
end

local function use_config(value)
  config, limit, declared_lease, suspended, blocked, min_replicas = value, nil, nil, false, false, 0
  if not value then return end
  local declared, by_hand, max, lease, suspend, extra = unpack_from('>BBI4I4BB', value, 9)
  blocked = by_hand == 1 or (declared == 2 and extra == 1)
  if declared ~= 0 then limit, declared_lease, suspended = max, lease, suspend == 1 end
  if declared == 1 then min_replicas = extra end
end

local function line_of(key)
  if key == '' then return plain end
  lines = lines or {}
  local line = lines[key]
  if not line then
    local value = get('.k' .. key)
    line = value and { unpack_from('>I8I4', value) } or { 0, 0 }
    lines[key] = line
  end
  return line
end

local function wake_at(moment)
  if moment < due then due = moment end
  if moment < low then low = moment end
end

-- Entries ----------------------------------------------------------------------------------------------

-- An entry is an array, which Lua builds faster than a record. TERMS is what its client wrote, kept as it came.
local EXPIRY, TOKEN, STAMP, MODE, WEIGHT, MAX, LEASE, RANK, KEY, ID, TERMS = 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11

local function load(id)
  local value = get(id)
  if not value then return nil end
  local expiry, token, stamp, mode, weight, max, lease, rank, key = unpack_from('>I8I8I8BI4I4I4I4Hc0', value)
  return { expiry, token, stamp, mode, weight, max, lease, rank, key, id, sub(value, 30) }
end

local function save(e)
  put(e[ID], pack('>I8I8I8BI4c0', e[EXPIRY], e[TOKEN], e[STAMP], e[MODE], e[WEIGHT], e[TERMS]))
end

local function member(e)
  return pack('>Hc0I4I8c0', #e[KEY], e[KEY], e[RANK], e[STAMP], e[ID])
end

-- Adds an entry to its queue and the totals (sign 1), or takes it out (-1).
local function count(e, sign)
  local key = e[KEY]
  local line, held, waiting = line_of(key), 0, 0
  if e[TOKEN] ~= 0 then
    held = sign * e[WEIGHT]
    if e[MODE] == SHARE then shares = shares + sign end
  elseif sign == 1 then
    waiting = 1
    call('ZADD', queue, '0', member(e))
  else
    waiting = -1
    call('ZREM', queue, member(e))
  end
  line[1], line[2], changed = line[1] + held, line[2] + waiting, true
  if key ~= '' then
    keyed_held, keyed_waiting = keyed_held + held, keyed_waiting + waiting
    put('.k' .. key, line[1] + line[2] > 0 and pack('>I8I4', line[1], line[2]))
  end
end

local function insert(e)
  count(e, 1)
  save(e)
  wake_at(e[EXPIRY])
end

local function extract(e)
  count(e, -1)
  put(e[ID], false)
end

local function tell(e, kind)
  local id = e[ID]
  if string.byte(id) == AT then return end
  mail = mail or {}
  local client = sub(id, 1, 16)
  local letters = mail[client] or {}
  mail[client] = letters
  letters[#letters + 1] = pack('>Bc8I8I8I8', kind, sub(id, 17), epoch, e[STAMP], e[TOKEN])
end

local function heads(key, most)
  local prefix = pack('>Hc0', #key, key)
  return call('ZRANGEBYLEX', queue, '[' .. prefix, '(' .. prefix .. '\255\255\255\255\255', 'LIMIT', '0', most)
end

-- Whether nobody who waits under `key` comes before this entry.
local function precedes(e, key)
  if line_of(key)[2] == 0 then return true end
  local rank, stamp = unpack_from('>I4I8', heads(key, '1')[1], #key + 3)
  return e[RANK] < rank or (e[RANK] == rank and e[STAMP] < stamp)
end

-- The rules --------------------------------------------------------------------------------------------

local function recovery_end(e)
  return lost_at + GRACE + (declared_lease or e[LEASE]) * 1000
end

local function has_room(e)
  local mode = e[MODE]
  if mode == PERMIT then return line_of(e[KEY])[1] + e[WEIGHT] <= (limit or e[MAX]) end
  return keyed_held == 0 and (mode ~= DRAIN or plain[1] == 0)
end

local function fits(e)
  if lost_at ~= 0 and now < recovery_end(e) then
    wake_at(recovery_end(e))
    return false
  end
  local mode = e[MODE]
  if mode == DRAIN then return not blocked and has_room(e) end
  return not suspended and has_room(e) and (mode == PERMIT or keyed_waiting == 0 or precedes(e, DRAINS))
end

local function is_overweight(e)
  return e[MODE] == PERMIT and e[TOKEN] == 0 and e[WEIGHT] > (limit or e[MAX])
end

local function grant(e)
  if e[MODE] == SHARE and limit and limit > 1 then e[MODE] = GUARD end
  e[TOKEN], granted = tick(), 1
  insert(e)
end

local function report(e, with_place)
  local lease = declared_lease or e[LEASE]
  if e[TOKEN] ~= 0 then return pack('>BI8I4B', GRANTED, e[TOKEN], lease, e[MODE]) end
  local place = with_place and call('ZLEXCOUNT', queue, '[' .. pack('>Hc0', #e[KEY], e[KEY]), '[' .. member(e))
  queued_reply = queued_reply or {}
  queued_reply[e[ID]] = replies + 1
  return pack('>BI8I4I4', QUEUED, e[STAMP], lease, place or 0)
end

-- Grants from the head of a queue for as long as the head fits.
local function admit(key)
  local line, most = line_of(key), '2'
  while line[2] > 0 do
    local found = heads(key, most)
    if #found == 0 then return end
    for _, head in ipairs(found) do
      if budget == 0 then return wake_at(0) end
      local e = load(sub(head, #key + 15))
      local gone = e[EXPIRY] <= now or is_overweight(e)
      if not gone and not fits(e) then return end
      budget = budget - 1
      extract(e)
      if not gone then grant(e) end
      local said = queued_reply and queued_reply[e[ID]]
      if said then
        reply[said] = gone and MISSING or report(e)
      elseif gone or min_replicas > 0 then
        tell(e, TELL_CHECK)
      else
        tell(e, e[MODE] == SHARE and TELL_SHARED or TELL_GRANTED)
      end
    end
    most = '64'
  end
end

-- Admits whoever may have been waiting for this entry.
local function admit_after(e)
  if plain[2] + keyed_waiting == 0 then return end
  if e[MODE] == PERMIT then return admit(e[KEY]) end
  admit('')
  admit(DRAINS)
end

-- One step of a pass over all entries: clears away the lapsed, and admits whoever now fits.
local function sweep()
  if cursor == 0 then low = NEVER end
  local page = call('HSCAN', hash, cursor, 'COUNT', STEP)
  local fields, to_admit = page[2], {}
  for i = 1, #fields, 2 do
    local id = fields[i]
    if string.byte(id) ~= DOT and stored[id] ~= false then
      stored[id] = fields[i + 1]
      local e = load(id)
      if e[EXPIRY] <= now then
        extract(e)
      elseif is_overweight(e) then
        extract(e)
        tell(e, TELL_CHECK)
      elseif e[EXPIRY] < low then
        low = e[EXPIRY]
      end
      if e[TOKEN] == 0 or stored[id] == false then to_admit[e[KEY]] = e end
    end
  end
  for _, e in pairs(to_admit) do admit_after(e) end
  cursor, any_written = tonumber(page[1]), true
  if cursor == 0 then due = low end
end

-- Operations -------------------------------------------------------------------------------------------

-- A sweep may not have come to a lapsed entry yet, and it must not be revived.
local function load_live(id)
  local e = load(id)
  if not e or e[EXPIRY] > now then return e end
  extract(e)
  admit_after(e)
end

-- Always writes, so that a WAIT after it covers the entry.
local function renew(e, with_place)
  if string.byte(e[ID]) ~= AT then e[EXPIRY] = math.max(e[EXPIRY], now + (declared_lease or e[LEASE]) * 1000) end
  save(e)
  return report(e, with_place)
end

-- flags: the mode, +4 if it may queue, +8 to be told its place, +16 if its parent's id follows the terms.
local function acquire(id, flags, weight, stamp, token, terms)
  local with_place, nested = flags % 16 >= 8, false
  if flags >= 16 then
    local parent = load_live(sub(terms, -24))
    terms, nested = sub(terms, 1, -25), parent and parent[TOKEN] ~= 0
  end
  local old = stored[id] and load_live(id)
  if old and (old[TOKEN] ~= 0 or (token == 0 and not nested)) then return renew(old, with_place) end
  local max, lease, rank, key = unpack_from('>I4I4I4Hc0', terms)
  local mode = flags % 4
  local e = { now + (declared_lease or lease) * 1000, 0, stamp, mode, weight, max, lease, rank, key, id, terms }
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
  elseif flags % 8 >= 4 then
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

-- Everything but acquire and release.
local function run(code, id, flags, weight, a, blob)
  local version = config and unpack_from('>I8', config) or 0
  if code == RENEW then
    local e = load_live(id)
    if not e then return MISSING end
    if e[MODE] == SHARE and e[TOKEN] ~= 0 and e[WEIGHT] ~= weight then
      count(e, -1)
      e[WEIGHT] = weight
      count(e, 1)
    end
    return renew(e, flags == 1)
  elseif code == DETACH then
    local e = load_live(id)
    if e and e[TOKEN] ~= 0 and not load_live(blob) then
      extract(e)
      e[ID], e[EXPIRY] = blob, now + a
      insert(e)
    end
  elseif code == INSPECT then
    -- wire.rs lets no write come before this in a batch. What a sweep has just done is in `stored`.
    local page, found = call('HSCAN', hash, a, 'COUNT', STEP), {}
    for i = 1, #page[2], 2 do
      local field, value = page[2][i], page[2][i + 1]
      if stored[field] ~= nil then value = stored[field] end
      if value and string.byte(field) ~= DOT then found[#found + 1] = pack('>Hc0Hc0', #field, field, #value, value) end
    end
    return pack('>BI8I8I4c0', PAGE, tonumber(page[1]), now, #found, concat(found))
  elseif code == CONFIGURE then
    if version ~= a then return MISSING end
    if blob == '' and restoring then removed = pack('>c8I8c0', redis.sha1hex(hash), tick(), sub(removed, 1, MOST_REMOVED)) end
    return configure(blob ~= '' and pack('>I8c0', tick(), blob))
  elseif code == RESTORE and restoring and version < a and removed_at() < a then
    clock = math.max(clock, a)
    return configure(pack('>I8c0', a, blob))
  end
  return DONE
end

-- Writing back -----------------------------------------------------------------------------------------

local function in_chunks(command, items, total)
  for i = 1, total, 2000 do call(command, hash, unpack(items, i, math.min(total, i + 1999))) end
end

local function flush(existed, watched)
  local empty = plain[1] + plain[2] + keyed_held + keyed_waiting == 0
  if empty then due, low, cursor = NEVER, NEVER, 0 end
  if empty and not config then
    if existed then call('DEL', hash) end
    return
  end
  local sets = { '.m', pack('>I8I4I8I4I4I8I8I8B', plain[1], plain[2], keyed_held, keyed_waiting, shares, due, low, cursor, watched) }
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
  redis.pcall('SPUBLISH', channels .. channel, message)
end

-- The batch --------------------------------------------------------------------------------------------

local since_loss = lost_at == 0 and NEVER or math.max(now - lost_at, 0)
local fields = { '.m', '.c' }
plain = { 0, 0 }
for k = 2, #KEYS, 2 do
  hash, queue = KEYS[k], KEYS[k + 1]
  local is_tracker, total
  is_tracker, total, at = unpack_from('>BH', input, at)
  for i = 3, total + 2 do fields[i], at = unpack_from('>Hc0', input, at) end
  local values = call('HMGET', hash, unpack(fields, 1, total + 2))
  stored, written, any_written = {}, {}, false
  for i = 3, total + 2 do stored[fields[i]] = values[i] end
  lines, queued_reply, changed, urgent, budget = nil, nil, false, false, STEP
  use_config(values[2])
  local watched, inspected = 0, false
  if values[1] then
    plain[1], plain[2], keyed_held, keyed_waiting, shares, due, low, cursor, watched =
      unpack_from('>I8I4I8I4I4I8I8I8B', values[1])
    if due <= now then sweep() end
  else
    plain[1], plain[2], keyed_held, keyed_waiting, shares, due, low, cursor = 0, 0, 0, 0, 0, NEVER, NEVER, 0
  end

  for i = 3, total + 2 do
    local code, flags, weight, a, b, blob, outcome
    code, flags, weight, a, b, blob, at = unpack_from('>BBI4I8I8Hc0', input, at)
    if code == ACQUIRE then
      outcome = acquire(fields[i], flags, weight, a, b, blob)
    elseif code == RELEASE then
      outcome = release(fields[i], flags == 1, a)
    elseif code == READ then
      outcome = DONE
    else
      outcome, inspected = run(code, fields[i], flags, weight, a, blob), inspected or code == INSPECT
    end
    replies = replies + 1
    reply[replies] = outcome
  end

  local announce = changed and (watched == 1 or inspected)
  if inspected and config and watched == 0 then watched, any_written = 1, true elseif announce then watched = 0 end
  if any_written then flush(values[1], watched) end
  if urgent or (changed and is_tracker == 1) then tick() end
  local view = pack('>I8I8I8I8I8I4I8I4I4Hc0', epoch, clock, due == NEVER and NEVER or (due > now and due - now or 0),
    since_loss, plain[1], plain[2], keyed_held, keyed_waiting, shares, config and #config or 0, config or '')
  replies = replies + 1
  reply[replies] = view
  if urgent or announce or (changed and is_tracker == 1) then
    local path = sub(hash, string.find(hash, ':v1:', 1, true) + 4)
    local message = pack('>Hc0c0', #path, path, view)
    if changed and is_tracker == 1 then publish('on:' .. path, message) end
    if urgent then publish('all', message) end
    if announce then publish('changes', path) end
  end
end

if root_changed then
  call('SET', KEYS[1], pack('>BI8I8I8BBc0Hc0', FORMAT, epoch, clock, lost_at, granted, #known_server, known_server,
    #removed, removed))
end
if mail then
  for client, letters in pairs(mail) do publish('to:' .. client, concat(letters)) end
end
reply[2] = pack('>I8I8', epoch, clock)
return concat(reply)
