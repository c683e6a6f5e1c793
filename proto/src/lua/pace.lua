-- What a paced lock stores besides its entries: a meter of its own, and a record for each key that needs one. A lock
-- is paced while it has a total, rates or a back-off, or any such record.
--
-- The record of an idle key, which has only levels left, is kept in the queue and not in the hash. There may be any
-- number of those, and a listing or a sweep reads the whole hash.
--
-- Invariant: the totals have the flag PACED for as long as any of this is stored.

local layout, Meter, Pool, Queue = use('paced_layout'), use('meter'), use('pool'), use('queue')
local PACE_FIELD, RECORD_FIELD = layout.PACE_FIELD, layout.RECORD_FIELD
local SLEEPING, RESTING = layout.index.SLEEPING, layout.index.RESTING

local Pace = {}

local function rates_where(pool, per_key)
  local rates = {}
  for _, rate in ipairs(pool.rates) do
    if rate.per_key == per_key then rates[#rates + 1] = rate end
  end
  return rates
end

function Pace.open(pool)
  local stored = Pool.get(pool, PACE_FIELD)
  local record_count, wake, meter = layout.read_pace(stored)
  pool.pace = {
    stored = stored, record_count = record_count, last_wake = wake,
    meter = Meter.open(meter, rates_where(pool, false), pool.now), key_rates = rates_where(pool, true),
    records = {}, -- key -> its record, for those read
    -- When time alone next lets a waiter in, that waiter's client, and what the first ready key waits for.
    wake = layout.NEVER, turn = '', obstacle = '',
  }
end

function Pace.record(pool, key)
  local record = pool.pace.records[key]
  if not record then
    local stored = Pool.get(pool, RECORD_FIELD .. key)
    local prefix = not stored and pool.pace.record_count > 0 and layout.idle_prefix(key)
    local idle = prefix and Queue.first(pool.queue, prefix) or false
    local served, filed, chosen, meter = layout.read_record(idle and string.sub(idle, #prefix + 1) or stored)
    record = {
      stored = stored, idle = idle, meter = Meter.open(meter, pool.pace.key_rates, pool.now),
      served = served, -- when the key was last granted or let go, while it waits
      filed = filed, -- its member of the queue's indexes
      chosen = chosen, -- its head, if that was passed room that was too small
    }
    pool.pace.records[key] = record
  end
  return record
end

local function is_filed_as(record, index)
  return string.sub(record.filed, 1, #index) == index
end

-- What is left of a key's own back-off, and what of its own it waits for, or ''.
function Pace.delay_of(pool, key)
  local record = Pace.record(pool, key)
  return record.meter.pause, is_filed_as(record, SLEEPING) and select(3, layout.read_timer(record.filed)) or ''
end

-- What a listing says of a field of the hash: nothing, unless it is the record of a key that is delayed.
function Pace.listed(pool, field)
  local key = layout.key_of_record(field)
  if not key then return nil end
  local pause, obstacle = Pace.delay_of(pool, key)
  return (pause > 0 or obstacle ~= '') and layout.listed_key(key, layout.delay(pause, obstacle)) or nil
end

function Pace.file_as(pool, record, member)
  if member == record.filed then return end
  if record.filed ~= '' then Queue.remove(pool.queue, record.filed) end
  if member ~= '' then Queue.add(pool.queue, member) end
  record.filed = member
end

local function add(pool, entry, rate, amount)
  Meter.add(rate.per_key and Pace.record(pool, entry.key).meter or pool.pace.meter, rate, amount)
end

-- Charges a grant. From here on the entry's costs are those that are still to be settled.
function Pace.charge(pool, entry)
  local asked, charged = layout.costs(entry), {}
  for _, rate in ipairs(pool.rates) do
    charged[rate.name] = asked[rate.name] or Meter.DEFAULT_COST
    add(pool, entry, rate, charged[rate.name])
  end
  layout.set_costs(entry, pool.rates, charged)
end

-- Charges or refunds the difference, the first time.
function Pace.settle(pool, entry, rate, actual)
  local unsettled = layout.costs(entry)
  if not unsettled[rate.name] then return end
  add(pool, entry, rate, actual - unsettled[rate.name])
  unsettled[rate.name] = nil
  layout.set_costs(entry, pool.rates, unsettled)
  Pool.put(pool, entry.id, entry)
end

-- Has the pool write what has changed.
function Pace.write(pool)
  local pace = pool.pace
  for key, record in pairs(pace.records) do
    local meter = Meter.stored(record.meter, pool.now)
    local value = (record.filed ~= '' or meter ~= '') and layout.record(record, meter)
    local idle = record.meter.pause == 0 and is_filed_as(record, RESTING) and layout.idle_prefix(key) .. value
    pace.record_count = pace.record_count + (value and 1 or 0) - ((record.stored or record.idle) and 1 or 0)
    if idle then value = false end
    if value ~= record.stored then Pool.put(pool, RECORD_FIELD .. key, value) end
    if idle ~= record.idle then
      if record.idle then Queue.remove(pool.queue, record.idle) end
      if idle then Queue.add(pool.queue, idle) end
    end
  end
  local value = layout.pace(pace.record_count, pace.wake, Meter.stored(pace.meter, pool.now))
  if value ~= pace.stored then Pool.put(pool, PACE_FIELD, value) end
end

-- Has every client told, and the next call sweep under the new rules.
local function restart(pool)
  pool.changed, pool.urgent, pool.must_save, pool.pace = true, true, true, nil
  Pool.wake_at(pool, 0)
  if pool.is_paced and not pool.unsupported then Pace.open(pool) end
end

-- Makes an ordinary lock a paced one.
function Pace.begin(pool)
  pool.is_paced = true
  restart(pool)
end

-- Stores a configuration, or none.
function Pace.declare(pool, config)
  if pool.pace then Pace.write(pool) end
  Pool.put(pool, layout.CONFIG_FIELD, config)
  Pool.set_config(pool, config)
  restart(pool)
  -- Whose turn it is shows only once that sweep has filed the keys that were full.
  if pool.pace and Pool.has_waiters(pool) then pool.budget = 0 end
end

-- Writes, and makes the lock an ordinary one again if nothing paces it any more.
function Pace.close(pool)
  Pace.write(pool)
  if pool.total or pool.rates[1] or pool.pace.meter.pause > 0 or pool.pace.record_count > 0 then return end
  Pool.put(pool, PACE_FIELD, false)
  pool.changed, pool.urgent, pool.is_paced, pool.pace = true, true, false, nil
end

return Pace
