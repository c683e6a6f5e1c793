-- Runs one resource's share of a call: catch up with time, operate, admit, save, answer, announce.
--
-- Invariant: an entry is answered as the whole call left it, so a lease that is reported is a lease that is stored.

local layout, History, Outbox, Pool, Queue = use('layout'), use('history'), use('outbox'), use('pool'), use('queue')
local Rules, admit, catch_up, operations = use('rules'), use('admit'), use('sweep'), use('operations')

-- A wake-up that has moved by less than this is not announced again.
local NEGLIGIBLE_MOVE = 500

local function is_present(pool, entry)
  return pool.entries[entry.id] == entry
end

-- Always writes, so that a WAIT after it covers the entry.
local function extend_lease(pool, entry)
  if not layout.is_detached(entry.id) then
    entry.expiry = math.max(entry.expiry, pool.now + Rules.lease(pool, entry) * 1000)
  end
  Rules.note_own_lease(pool, entry)
  Pool.put(pool, entry.id, entry)
end

local function standing(pool, entry)
  if not is_present(pool, entry) then return layout.MISSING end
  if entry.token ~= 0 then return layout.granted(entry, Rules.lease(pool, entry)) end
  local place = entry.wants_place and Queue.place(pool.queue, layout.member_prefix(entry.key), layout.member(entry))
  return layout.queued(entry.stamp, Rules.lease(pool, entry), place or 0)
end

-- Gives the operations' results, and where the plan goes on.
local function operate(pool, request, at)
  local args, results = request.args, {}
  for i = 1, request.op_count do
    local code, may_queue, wants_place, body, _
    code, may_queue, wants_place, body, _, at = layout.read_op(request.plan, at)
    body = body > 0 and args[request.bodies_at + body] or ''
    local result = operations[code](pool, args[request.fields_at + i], body, may_queue == 1)
    if type(result) == 'table' then result.is_answered, result.wants_place = true, wants_place == 1 end
    results[i] = result
  end
  return results, at
end

-- A reader of a declared resource hears of its next change, once.
local function take_watch(pool)
  local announces = pool.changed and (pool.watched == 1 or pool.is_inspected)
  if pool.is_inspected and pool.config and pool.watched == 0 then
    pool.watched, pool.must_save = 1, true
  elseif announces then
    pool.watched = 0
  end
  return announces
end

-- A tracker's watchers follow its count. Those who wait in a paced lock set their timers by its next wake-up.
local function has_news_for_watchers(pool, kind)
  local pace = pool.pace
  if not pace then return pool.changed and kind == layout.kind.TRACKER end
  return Pool.has_waiters(pool) and math.abs(pace.wake - pace.last_wake) > NEGLIGIBLE_MOVE
end

local function pacing(pool)
  return use('paced_layout').pacing(pool.pace, pool.now, select(2, use('meter').wait(pool.pace.meter, {})) or '')
end

local function announce(pool, view, to_watchers, to_readers)
  if not (to_watchers or to_readers or pool.urgent) then return end
  local path = layout.path_of(pool.hash)
  if to_watchers then Outbox.publish(pool.outbox, 'on:' .. path, layout.pushed_view(path, view)) end
  if pool.urgent then Outbox.publish(pool.outbox, 'all', layout.pushed_view(path, view)) end
  if to_readers then Outbox.publish(pool.outbox, 'changes', path) end
end

-- Adds the outcomes and the view to `reply`, and gives where the plan goes on. batch.lua describes `request`.
return function(history, outbox, request, at, reply)
  local values = request.values
  local stored = { [layout.TOTALS_FIELD] = values[1], [layout.CONFIG_FIELD] = values[2] }
  for i = 3, #values do stored[request.args[request.fields_at + i - 2]] = values[i] end
  local pool = Pool.open(history, outbox, request.hash, request.queue, stored)
  if pool.is_paced and not pool.unsupported then use('pace').open(pool) end

  catch_up(pool)
  local results, next_at = operate(pool, request, at)
  admit(pool)
  if pool.pace then use('pace').close(pool) end
  for _, result in ipairs(results) do
    if type(result) == 'table' and is_present(pool, result) then extend_lease(pool, result) end
  end
  local to_readers, to_watchers = take_watch(pool), has_news_for_watchers(pool, request.kind)
  Pool.save(pool)

  for _, result in ipairs(results) do
    local form = type(result)
    reply[#reply + 1] = form == 'table' and standing(pool, result) or form == 'function' and result() or result
  end
  -- Those who are pushed a view put it in order by the clock.
  if to_watchers or pool.urgent then History.tick(history) end
  local held_back = (Rules.held_back_until(pool) or pool.now) - pool.now
  local view = layout.view(history, pool.due, held_back, pool.longest, pool.plain.held, pool.plain.waiting,
    pool.keyed_held, pool.keyed_waiting, pool.shares, pool.config, pool.pace and pacing(pool) or '')
  reply[#reply + 1] = view
  announce(pool, view, to_watchers, to_readers)
  return next_at
end
