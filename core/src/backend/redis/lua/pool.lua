-- The rules of one lock or tracker. memory/pool.rs is the same for one process.
--
-- This file and operations.lua are the body of a function in batch.lua. Keys and arguments are as in root.lua.
--
-- Invariants: the totals in a hash equal the sums over its entries; an entry is in the queue exactly while
-- its token is 0; a new token is given only where `fits` says so, or under a held parent. If either key is lost
-- alone, renewals put waiters back in the queue and `admit` drops members that have no entry.

local STEP = 1000 -- the most entries that one call sweeps, or admits, in one resource
local DRAINS = 'drains' -- the key under which a tracker's drains queue
local DOT, AT = 46, 64 -- first bytes of the hash's own fields, and of detached entries

local byte = string.byte
local hash, queue
local stored -- field -> its value, or false for none; what Redis has, overlaid with `written`
local written, any_written
local plain, lines -- {held, waiting} with no key, and key -> the same
local keyed_held, keyed_waiting, shares
local due, low, cursor -- no lease ends before `due`; `low` is the same for the sweep now at `cursor`
local config, limit, declared_lease, suspended, blocked, min_replicas
local changed, urgent, budget
-- The queue's last member stays until the end of the call, or until another joins. Redis deletes an empty key, and
-- while its slot is moving, a script that touches it again is stopped halfway.
local leaving
local queued_reply -- id -> where this call's reply says that it waits

local function tick()
  clock = clock < now and now or clock + 1
  root_changed = true
  return clock
end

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
    local joining = member(e)
    call('ZADD', queue, '0', joining)
    if leaving and leaving ~= joining then call('ZREM', queue, leaving) end
    waiting, leaving = 1, nil
  else
    waiting = -1
    if plain[2] + keyed_waiting == 1 then leaving = member(e) else call('ZREM', queue, member(e)) end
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
  if byte(id) == AT then return end
  mail = mail or {}
  local client = sub(id, 1, 16)
  local letters = mail[client] or {}
  mail[client] = letters
  letters[#letters + 1] = pack(LETTER, kind, sub(id, 17), epoch, e[STAMP], e[TOKEN])
end

local function heads(key, most)
  local prefix = pack('>Hc0', #key, key)
  return call('ZRANGEBYLEX', queue, '[' .. prefix, '(' .. prefix .. '\255\255\255\255\255', 'LIMIT', '0', most)
end

-- Whether nobody who waits under `key` comes before this entry.
local function precedes(e, key)
  if line_of(key)[2] == 0 then return true end
  local head = heads(key, '1')[1]
  if not head then return false end
  local rank, stamp = unpack_from('>I4I8', head, #key + 3)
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
      if not e or e[TOKEN] ~= 0 then
        call('ZREM', queue, head)
        return wake_at(0)
      end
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
    if byte(id) ~= DOT and stored[id] ~= false then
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
