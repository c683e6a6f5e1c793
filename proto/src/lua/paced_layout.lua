-- The byte layouts that only paced locks need, with all of layout.lua's. They stand apart so that a script, which
-- builds what it uses on every call, does not build these for an ordinary lock.

local pack, unpack_from, sub, concat = struct.pack, struct.unpack, string.sub, table.concat
local base = use('layout')

local layout = setmetatable({
  PACE_FIELD = '.p',
  RECORD_FIELD = '.r', -- and the key
  -- No key is so long, so these sort after the queue's waiters.
  index = { READY = '\255\255r', SLEEPING = '\255\255s', RESTING = '\255\255t', IDLE = '\255\255u' },
  -- A rate's name follows its letter. BURST is a rate that goes to waste because its burst is too small.
  obstacle = { TOTAL = 't', RATE = 'r', BURST = 'u', BACK_OFF = 'b', SUSPENDED = 's', RECOVERING = 'l' },
}, { __index = base })

-- A configuration has fixed fields, perhaps an owner, and then its features.
local function features_at(config)
  local flags, at = select(8, unpack_from('>I8BBI4I4BBB', config))
  return flags % 2 == base.OWNED and select(5, unpack_from('>Hc0Hc0I8I8', config, at)) or at
end

local function read_rates(body)
  local rates, at = {}, 1
  while at <= #body do
    local name, limit, period, burst, per_key
    name, limit, period, burst, per_key, at = unpack_from('>Hc0I4I4I4B', body, at)
    rates[#rates + 1] = {
      name = name, limit = limit, burst = burst, per_key = per_key == 1,
      interval = period * 1000000 / limit, -- in which a cost of 1 drains
    }
  end
  return rates
end

-- The total or nil, the rates, and whether it needs a feature that these rules lack.
function layout.read_features(declaration)
  local total, rates, unsupported, at = nil, {}, false, features_at(declaration)
  while at <= #declaration do
    local name, body
    name, body, at = unpack_from('>Hc0Hc0', declaration, at)
    if name == 'maxTotal' then
      total = unpack_from('>I4', body)
    elseif name == 'rates' then
      rates = read_rates(body)
    else
      unsupported = true
    end
  end
  return total, rates, unsupported
end

local COST = '>Hc0I4'

-- rate's name -> amount
function layout.costs(entry)
  if entry.costs then return entry.costs end
  local costs, at = {}, base.costs_at(entry)
  if at <= #entry.rest then
    local list, next_at = unpack_from('>Hc0', entry.rest, at), 1
    while next_at <= #list do
      local name, amount
      name, amount, next_at = unpack_from(COST, list, next_at)
      costs[name] = amount
    end
  end
  entry.costs = costs
  return costs
end

function layout.set_costs(entry, rates, costs)
  local items, rest, at = {}, entry.rest, base.costs_at(entry)
  for _, rate in ipairs(rates) do
    if costs[rate.name] then items[#items + 1] = pack(COST, #rate.name, rate.name, costs[rate.name]) end
  end
  local list, after = concat(items), at <= #rest and sub(rest, (select(2, unpack_from('>Hc0', rest, at)))) or ''
  entry.costs, entry.rest = costs, sub(rest, 1, at - 1) .. pack('>Hc0', #list, list) .. after
end

local METER, LEVEL, NO_FORMER = '>I8I8I8Hc0', '>Hc0dddd', { 0, 0 }

-- at, pause, wasted, binding; and by name, each rate's level and former level, with the intervals that they drain at
function layout.read_meter(value)
  if value == '' then return 0, 0, 0, '', {} end
  local by_name, at, pause, wasted, binding, next_at = {}, unpack_from(METER, value)
  while next_at <= #value do
    local name, level, interval, former, former_interval
    name, level, interval, former, former_interval, next_at = unpack_from(LEVEL, value, next_at)
    by_name[name] = { level = level, interval = interval, former = former, former_interval = former_interval }
  end
  return at, pause, wasted, binding, by_name
end

function layout.meter(at, meter)
  local parts = { pack(METER, at, meter.pause, meter.wasted, #meter.binding, meter.binding) }
  for i, rate in ipairs(meter.rates) do
    local name = rate.name
    parts[i + 1] = pack(LEVEL, #name, name, meter.levels[name], rate.interval, unpack(meter.formers[name] or NO_FORMER))
  end
  return concat(parts)
end

local PACE = '>I4I8Hc0'

-- the number of records, the wake-up last announced, the meter
function layout.read_pace(value)
  if not value then return 0, base.NEVER, '' end
  return unpack_from(PACE, value)
end

function layout.pace(record_count, wake, meter)
  return pack(PACE, record_count, wake, #meter, meter)
end

local RECORD = '>I8Hc0Hc0Hc0'

function layout.key_of_record(field)
  return sub(field, 1, #layout.RECORD_FIELD) == layout.RECORD_FIELD and sub(field, #layout.RECORD_FIELD + 1)
end

-- served, filed, chosen, the meter
function layout.read_record(value)
  if not value then return 0, '', '', '' end
  return unpack_from(RECORD, value)
end

function layout.record(record, meter)
  return pack(RECORD, record.served, #record.filed, record.filed, #record.chosen, record.chosen, #meter, meter)
end

-- What comes before an idle key's record, in the member of the queue that holds it.
function layout.idle_prefix(key)
  return pack('>c3Hc0', layout.index.IDLE, #key, key)
end

function layout.key_of_idle(member)
  return (unpack_from('>xxxHc0', member))
end

local READY, TIMER = '>c3I4I8I8', '>c3I8Hc0Hc0'

function layout.ready(rank, held, served, key)
  return pack(READY, layout.index.READY, rank, held, served) .. key
end

function layout.key_of_ready(member)
  return sub(member, (select(5, unpack_from(READY, member))))
end

function layout.timer(index, at, client, obstacle, key)
  return pack(TIMER, index, at, #client, client, #obstacle, obstacle) .. key
end

-- at, client, obstacle, key
function layout.read_timer(member)
  local _, at, client, obstacle, key_at = unpack_from(TIMER, member)
  return at, client, obstacle, sub(member, key_at)
end

-- What a view says of a paced lock.
function layout.pacing(pace, now, spent_rate)
  local wake_in = pace.wake == base.NEVER and base.NEVER or math.max(pace.wake - now, 0)
  return pack('>I8Hc0Hc0c0', wake_in, #pace.turn, pace.turn, #spent_rate, spent_rate,
    base.delay(pace.meter.pause, pace.obstacle))
end

return layout
