-- One lock or tracker as a call sees it: its entries, and a line of holders and waiters for each key. It reads
-- what it is asked for, and writes its changes together at the end. It decides nothing.
--
-- Invariants: the totals equal the sums over the entries, an entry is in the queue exactly while its token is 0, and
-- a line's `lowest` is the lowest limit that was brought since it was last empty, or 0.

local layout, History, Queue, bulk = use('layout'), use('history'), use('queue'), use('bulk')
local call, NEVER, SHARE, LINE_FIELD = redis.call, layout.NEVER, layout.mode.SHARE, layout.LINE_FIELD
local WATCHED, PACED, SWEEPING = layout.flag.WATCHED, layout.flag.PACED, layout.flag.SWEEPING

-- The most entries that one call sweeps, admits or lists in one resource.
local STEP = 1000

local Pool = { STEP = STEP }

local function new_line(key, held, waiting, lowest)
  return { key = key, held = held, waiting = waiting, lowest = lowest, freed = 0, to_review = false }
end

local NO_RATES = {}

function Pool.set_config(pool, config)
  local takes_keys, has_features
  pool.config, pool.total, pool.rates, pool.unsupported = config, nil, NO_RATES, false
  pool.limit, pool.lease, pool.suspended, pool.blocked, pool.min_replicas, pool.version, takes_keys, has_features =
    layout.read_config(config)
  if has_features then
    pool.total, pool.rates, pool.unsupported = use('paced_layout').read_features(config)
    for _, rate in ipairs(pool.rates) do takes_keys = takes_keys or rate.per_key end
    if pool.total or pool.rates[1] then pool.is_paced = true end
    -- What these rules do not understand, they do not grant.
    if pool.unsupported then pool.suspended, pool.blocked = true, true end
  end
  -- Each key would multiply a limit that was declared as the whole lock's.
  pool.refuses_keys = pool.limit ~= nil and not (takes_keys or pool.total or pool.unsupported)
end

-- A cursor means nothing to another process, so in a new epoch the sweep starts again.
local function resume_sweep(pool)
  local epoch, cursor, low = layout.read_sweep(Pool.get(pool, layout.SWEEP_FIELD))
  if epoch == pool.history.epoch then pool.cursor, pool.low = cursor, low end
end

-- `stored` has the fields read so far, with false for those that are not there.
function Pool.open(history, outbox, hash, queue_key, stored)
  local held, waiting, lowest, keyed_held, keyed_waiting, shares, due, flags, written_at, longest =
    layout.read_totals(stored[layout.TOTALS_FIELD])
  local plain = new_line('', held, waiting, lowest)
  local pool = {
    history = history, now = history.now, outbox = outbox, hash = hash, queue = Queue.open(queue_key), stored = stored,
    plain = plain, lines = { [''] = plain }, keyed_held = keyed_held, keyed_waiting = keyed_waiting, shares = shares,
    -- No lease ends before `due`. `low` is the same for what the sweep now at `cursor` has seen.
    due = due, low = NEVER, cursor = 0, was_sweeping = flags >= SWEEPING,
    longest = longest, -- in ms, of the leases in use that are over the default and not the declared one; or 0
    watched = flags % PACED, is_paced = flags % SWEEPING >= PACED,
    written_at = written_at, existed = stored[layout.TOTALS_FIELD] or stored[layout.CONFIG_FIELD],
    entries = {}, -- id -> its entry, or false
    unsaved = {}, -- field -> an entry, a value, or false to delete it
    reviews = {}, -- the lines whose head may now fit
    budget = STEP,
    changed = false, -- who holds or waits
    urgent = false, -- what every client should know at once
    must_save = false,
  }
  Pool.set_config(pool, stored[layout.CONFIG_FIELD])
  if pool.was_sweeping then resume_sweep(pool) end
  return pool
end

function Pool.get(pool, field)
  local value = pool.stored[field]
  if value == nil then
    value = call('HGET', pool.hash, field)
    pool.stored[field] = value
  end
  return value
end

-- Reads those of these fields that are not read yet, with one command.
function Pool.fetch(pool, fields)
  local stored, wanted = pool.stored, {}
  for i = 1, #fields do
    if stored[fields[i]] == nil then wanted[#wanted + 1] = fields[i] end
  end
  if #wanted == 0 then return end
  local values = call('HMGET', pool.hash, unpack(wanted))
  for i = 1, #wanted do stored[wanted[i]] = values[i] end
end

function Pool.put(pool, field, value)
  pool.unsaved[field], pool.must_save = value, true
  if type(value) ~= 'table' then pool.stored[field] = value end
end

function Pool.entry(pool, id)
  local entry = pool.entries[id]
  if entry == nil then
    local value = Pool.get(pool, id)
    entry = value and layout.read_entry(id, value)
    pool.entries[id] = entry
  end
  return entry
end

function Pool.line(pool, key)
  local line = pool.lines[key]
  if not line then
    line = new_line(key, layout.read_line(Pool.get(pool, LINE_FIELD .. key)))
    pool.lines[key] = line
  end
  return line
end

function Pool.held(pool)
  return pool.plain.held + pool.keyed_held
end

function Pool.has_waiters(pool)
  return pool.plain.waiting + pool.keyed_waiting > 0
end

-- Has the first call from this moment on sweep.
function Pool.wake_at(pool, moment)
  if moment < pool.due then pool.due, pool.must_save = moment, true end
  if moment < pool.low then pool.low = moment end
end

-- Whether this call may do more. If not, the next goes on.
function Pool.has_budget(pool)
  if pool.budget <= 0 then Pool.wake_at(pool, 0) end
  return pool.budget > 0
end

-- A try that only stands in the queue brings nothing. Waiters may be too heavy for a lower limit, which a sweep finds.
local function note_limit(pool, line, entry)
  local limit = entry.own_limit
  if limit == 0 or (line.lowest ~= 0 and line.lowest <= limit) or (entry.is_try and entry.token == 0) then return end
  if line.lowest ~= 0 and line.waiting > 0 and not pool.limit then Pool.wake_at(pool, 0) end
  line.lowest = limit
end

-- Adds an entry to its line and the totals (sign 1), or takes it out (-1).
local function count(pool, entry, sign)
  local line, held, waiting = Pool.line(pool, entry.key), 0, 0
  if sign == 1 then note_limit(pool, line, entry) end
  if entry.token ~= 0 then
    held = sign * entry.weight
    if entry.mode == SHARE then pool.shares = pool.shares + sign end
  else
    waiting = sign
    local change = sign == 1 and Queue.add or Queue.remove
    change(pool.queue, layout.member(entry))
  end
  line.held, line.waiting, pool.changed = line.held + held, line.waiting + waiting, true
  if line ~= pool.plain then
    pool.keyed_held, pool.keyed_waiting = pool.keyed_held + held, pool.keyed_waiting + waiting
    local value = line.held + line.waiting > 0 and layout.line(line.held, line.waiting, line.lowest)
    Pool.put(pool, LINE_FIELD .. line.key, value)
  end
end

function Pool.insert(pool, entry)
  count(pool, entry, 1)
  pool.entries[entry.id] = entry
  Pool.put(pool, entry.id, entry)
  Pool.wake_at(pool, entry.expiry)
end

-- Takes out an entry that will be put in again, changed.
function Pool.extract(pool, entry)
  count(pool, entry, -1)
  pool.entries[entry.id] = false
  Pool.put(pool, entry.id, false)
end

-- Takes it out for good.
function Pool.remove(pool, entry)
  Pool.extract(pool, entry)
  local line = Pool.line(pool, entry.key)
  if line.held + line.waiting == 0 then line.lowest = 0 end
end

-- One page of the hash as Redis has it: the next cursor, and fields and values by turns.
function Pool.scan(pool, cursor)
  local page = call('HSCAN', pool.hash, cursor, 'COUNT', STEP)
  return tonumber(page[1]), page[2]
end

function Pool.is_empty(pool)
  return Pool.held(pool) == 0 and not Pool.has_waiters(pool)
end

function Pool.save(pool)
  Queue.save(pool.queue)
  if not pool.must_save then return end
  -- A sweep that is due also has a paced lock's records to visit.
  if Pool.is_empty(pool) and not (pool.pace and pool.pace.record_count > 0 and pool.due <= pool.now) then
    -- A long lease is remembered for as long as a holder that Redis forgot may have it.
    local held_back_until = pool.longest > 0 and History.held_back_until(pool.history, pool.longest)
    pool.due, pool.cursor, pool.longest = held_back_until or NEVER, 0, held_back_until and pool.longest or 0
    if not (pool.config or pool.is_paced or held_back_until) then return pool.existed and call('DEL', pool.hash) end
  end
  local is_sweeping, plain = pool.cursor ~= 0, pool.plain
  if is_sweeping or pool.was_sweeping then
    Pool.put(pool, layout.SWEEP_FIELD, is_sweeping and layout.sweep(pool.history.epoch, pool.cursor, pool.low))
  end
  local flags = pool.watched * WATCHED + (pool.is_paced and PACED or 0) + (is_sweeping and SWEEPING or 0)
  local totals = layout.totals(plain.held, plain.waiting, plain.lowest, pool.keyed_held, pool.keyed_waiting, pool.shares,
    pool.due, flags, pool.now, pool.longest)
  -- Totals that say nothing are not stored.
  pool.unsaved[layout.TOTALS_FIELD] = not (Pool.is_empty(pool) and flags == 0 and pool.due == NEVER) and totals
  local sets, set_count, deletes = {}, 0, {}
  for field, value in pairs(pool.unsaved) do
    if value then
      sets[set_count + 1], sets[set_count + 2] = field, type(value) == 'table' and layout.entry(value) or value
      set_count = set_count + 2
    else
      deletes[#deletes + 1] = field
    end
  end
  bulk('HSET', pool.hash, sets)
  bulk('HDEL', pool.hash, deletes)
end

return Pool
