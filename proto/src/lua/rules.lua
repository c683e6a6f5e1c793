-- When an entry may hold. memory/rules.rs has the same rules for one process.
--
-- Invariant: a new token is given only where `fits` says so, or under a held parent.

local layout, History, Pool, Queue = use('layout'), use('history'), use('pool'), use('queue')
local PERMIT, GUARD, SHARE, DRAIN = layout.mode.PERMIT, layout.mode.GUARD, layout.mode.SHARE, layout.mode.DRAIN

-- The key under which a tracker's drains hold and wait.
local DRAINS = 'drains'

local DEFAULT_LEASE = use('settings').DEFAULT_LEASE

local Rules = { DRAINS = DRAINS }

-- The declared one; or else the lowest of the entry's own and its line's. 0 if there is none.
function Rules.limit(pool, entry)
  if pool.limit then return pool.limit end
  local lowest = Pool.line(pool, entry.key).lowest
  return lowest ~= 0 and lowest < entry.own_limit and lowest or entry.own_limit
end

-- In ms.
function Rules.lease(pool, entry)
  return pool.lease or entry.own_lease
end

-- For an entry, or with none, for any. Its own lease counts, since a forgotten holder may be the same program.
function Rules.held_back_until(pool, entry)
  if pool.history.lost_at == 0 then return nil end
  local lease = pool.lease or (entry and entry.own_lease) or 0
  return History.held_back_until(pool.history, lease > pool.longest and lease or pool.longest)
end

-- Has a hold-back cover a lease of so many ms.
function Rules.note_lease(pool, lease)
  if lease > DEFAULT_LEASE and lease > pool.longest then pool.longest, pool.must_save = lease, true end
end

-- The same for an entry's own. One that waits out a hold-back must not lengthen that for the others.
function Rules.note_own_lease(pool, entry)
  if pool.lease or entry.own_lease <= DEFAULT_LEASE or layout.is_detached(entry.id) then return end
  if entry.token ~= 0 or not Rules.held_back_until(pool, entry) then Rules.note_lease(pool, entry.own_lease) end
end

function Rules.heaviest(pool, entry)
  local limit = Rules.limit(pool, entry)
  return pool.total and math.min(limit, pool.total) or limit
end

function Rules.is_overweight(pool, entry)
  if entry.mode ~= PERMIT or entry.token ~= 0 then return false end
  local heaviest = Rules.heaviest(pool, entry)
  return heaviest ~= 0 and entry.weight > heaviest
end

-- Whether it asks for a permit that no limit covers: under a key that the declaration has no place for, or with
-- neither a declaration nor a limit of its own. During a hold-back it may wait for the declaration to be put back.
function Rules.is_unlimited(pool, entry)
  if entry.mode ~= PERMIT or entry.token ~= 0 then return false end
  if pool.limit then return pool.refuses_keys and entry.key ~= '' end
  return entry.own_limit == 0 and not Rules.held_back_until(pool, entry)
end

function Rules.rate_named(pool, name)
  for _, rate in ipairs(pool.rates) do
    if rate.name == name then return rate end
  end
end

-- Whether it names a rate that the lock lacks, or a cost over that rate's limit.
function Rules.has_bad_cost(pool, entry)
  if layout.costs_at(entry) > #entry.rest then return false end
  for name, amount in pairs(use('paced_layout').costs(entry)) do
    local rate = Rules.rate_named(pool, name)
    if not rate or amount > rate.limit then return true end
  end
  return false
end

function Rules.has_room_in_total(pool, entry)
  return not pool.total or Pool.held(pool) + entry.weight <= pool.total
end

-- The weight that counts against its limit. That includes those who took a key before a declaration refused keys.
function Rules.held(pool, entry)
  return pool.refuses_keys and Pool.held(pool) or Pool.line(pool, entry.key).held
end

function Rules.has_room(pool, entry)
  if entry.mode == PERMIT then return Rules.held(pool, entry) + entry.weight <= Rules.limit(pool, entry) end
  local drains_held, work_held = pool.keyed_held, pool.plain.held
  return drains_held == 0 and (entry.mode ~= DRAIN or work_held == 0)
end

local function is_ahead_of_drains(pool, entry)
  if pool.keyed_waiting == 0 then return true end
  local prefix = layout.member_prefix(DRAINS)
  local first = Queue.first(pool.queue, prefix)
  if not first then return false end
  local rank, stamp = layout.read_member(first, prefix)
  return entry.rank < rank or (entry.rank == rank and entry.stamp < stamp)
end

-- Whether it may hold, if nobody in its line is ahead of it. turns.lua adds the conditions of a paced lock.
function Rules.fits(pool, entry)
  local held_back_until = Rules.held_back_until(pool, entry)
  if held_back_until then
    Pool.wake_at(pool, held_back_until)
    return false
  end
  if entry.mode == DRAIN then return not pool.blocked and Rules.has_room(pool, entry) end
  return not pool.suspended and Rules.has_room(pool, entry) and (entry.mode == PERMIT or is_ahead_of_drains(pool, entry))
end

-- Makes a holder of an entry that is not in the pool.
function Rules.grant(pool, entry)
  -- A share's weight lags, which only a threshold of 1 can bear.
  if entry.mode == SHARE and pool.limit and pool.limit > 1 then entry.mode = GUARD end
  entry.token = History.next_tick(pool.history)
  History.grant_up_to(pool.history, entry.token)
  Rules.note_own_lease(pool, entry)
  Pool.insert(pool, entry)
end

return Rules
