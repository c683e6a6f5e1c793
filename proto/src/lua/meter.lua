-- A back-off and the levels of some rates, for a whole lock or for one key. memory/meter.rs is the same.
--
-- A grant raises a rate's level by its cost, and time lowers it by `limit` in each period. A cost is let in when it
-- leaves the level within `burst`, or when the level is zero.
--
-- Invariant: so in any time t, the cost let in is at most limit * t / period plus the larger of `burst` and the last cost.

local layout = use('paced_layout')
local ceil, max, min = math.ceil, math.max, math.min

local DEFAULT_COST, NONE = 1, {}
-- Rounding must not cost a waiter another turn of its timer.
local NEGLIGIBLE = 0.001
-- Keeps times far below where Lua's numbers lose digits.
local LONGEST_DEBT = 366 * 24 * 3600 * 1000000

-- A level cannot fall below zero, so a late wake-up or a refund that would take it there is lost to those who wait for
-- that rate, the `binding` one. `wasted` is the rate's time lost so in about the last WINDOW. A larger burst saves it.
local WINDOW, TOLERATED_WASTE = 10000000, 0.05
-- A waiter that is later than this was not there.
local LONGEST_LATENESS = 250000

local Meter = { DEFAULT_COST = DEFAULT_COST }

-- A rate's level after `elapsed`, below zero by what has drained since it was empty, and what is left of its former one.
--
-- A rate that was lowered is empty when the old one would have been, so its level shrinks. The `former` level goes on
-- draining at the old rate, and counts again if the rate is raised meanwhile.
local function drain(stored, interval, elapsed)
  local level, was, former, former_interval = stored.level, stored.interval, stored.former, stored.former_interval
  if interval > was then
    if level > former then former, former_interval = level, was end
    level = level * was / interval
  elseif interval < was then
    level = level + former * (min(former_interval / interval, 1) - min(former_interval / was, 1))
  end
  return level - elapsed / interval, former > 0 and max(former - elapsed / former_interval, 0) or 0, former_interval
end

-- Brings what was stored up to now. It holds amounts and no deadlines, so a clock that steps back freezes nothing.
function Meter.open(stored, rates, now)
  -- Each key under a total has such a meter.
  if stored == '' and not rates[1] then return { rates = rates, pause = 0, levels = NONE, wasted = 0, binding = '' } end
  local at, pause, wasted, binding, by_name = layout.read_meter(stored)
  local elapsed, levels, formers = max(now - at, 0), {}, {}
  wasted = wasted * math.exp(-elapsed / WINDOW)
  for _, rate in ipairs(rates) do
    local name, interval, level, former, former_interval = rate.name, rate.interval, 0, 0, 0
    if by_name[name] then level, former, former_interval = drain(by_name[name], interval, elapsed) end
    if former > 0 then formers[name] = { former, former_interval } end
    if level < 0 and name == binding then wasted = wasted + min(-level * interval, LONGEST_LATENESS) end
    levels[name] = max(level, 0)
  end
  return {
    rates = rates, pause = max(pause - elapsed, 0), levels = levels, formers = formers, wasted = wasted, binding = binding,
  }
end

function Meter.is_wasteful(meter)
  return meter.wasted > TOLERATED_WASTE * WINDOW
end

-- How long until the rates let these costs in, and the one that takes longest.
function Meter.wait(meter, costs)
  local longest, slowest = 0, nil
  for _, rate in ipairs(meter.rates) do
    local allowed = max(rate.burst - (costs[rate.name] or DEFAULT_COST), 0)
    local wait = ceil((meter.levels[rate.name] - allowed) * rate.interval - NEGLIGIBLE)
    if wait > longest then longest, slowest = wait, rate.name end
  end
  return longest, slowest
end

-- A refund never builds up credit. A rate that is not this meter's is ignored.
function Meter.add(meter, rate, amount)
  local level = meter.levels[rate.name]
  if not level then return end
  level = level + amount
  if level < 0 and rate.name == meter.binding then meter.wasted = min(meter.wasted - level * rate.interval, WINDOW) end
  meter.levels[rate.name] = min(max(level, 0), LONGEST_DEBT / rate.interval)
end

-- How long until there is nothing left to remember.
function Meter.empty_in(meter)
  local longest = meter.pause
  for _, rate in ipairs(meter.rates) do longest = max(longest, ceil(meter.levels[rate.name] * rate.interval)) end
  return longest
end

function Meter.stored(meter, now)
  return Meter.empty_in(meter) > 0 and layout.meter(now, meter) or ''
end

return Meter
