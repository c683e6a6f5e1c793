-- The one fast path: permits are taken and given back, and time has changed nothing. Either nobody waits and all that
-- is asked for has room, or all of it joins a queue that is there already. It builds no pool and no entries, and
-- gives up before it has written anything. The client offers it only operations on entries that all differ.
--
-- Invariant: it stores, publishes and answers what resource.lua would. The test in fast_path.rs holds it to that.

local layout, History = use('layout'), use('history')
local call, unpack, read_op, read_line = redis.call, unpack, layout.read_op, layout.read_line
local NEVER, GIVE_BACK, DEFAULT_LEASE = layout.NEVER, layout.op.GIVE_BACK, use('settings').DEFAULT_LEASE
local read_totals, read_config, read_terms = layout.read_totals, layout.read_config, layout.read_terms
local read_numbers, entry_on_terms, TOTALS_FIELD = layout.read_numbers, layout.entry_on_terms, layout.TOTALS_FIELD
local held_back_until = History.held_back_until

-- The arguments of HSET and HDEL. Growing a list costs more than filling it, so these are kept, for their size alone:
-- a call reads only as far as it has written.
local sets, deletes = { TOTALS_FIELD, '', '', '' }, { '' }

-- `lines` has the weight held under each key and `lows` its lowest limit, by its line's place among the fields.
local function save_lines(request, lines, lows)
  for line, weight in pairs(lines) do
    local field = request.args[request.fields_at + line]
    if weight > 0 then
      call('HSET', request.hash, field, layout.line(weight, 0, lows[line]))
    else
      call('HDEL', request.hash, field)
    end
  end
end

-- Gives the answer and where the plan goes on, or nil. batch.lua describes `request`.
return function(history, request, at)
  local now, values = history.now, request.values
  local held, waiting, lowest, keyed_held, keyed_waiting, _, due, flags, written_at, longest = read_totals(values[1])
  local limit, lease, suspended, _, min_replicas, _, per_key, has_features = read_config(values[2])
  if keyed_waiting + flags > 0 or suspended or has_features or due <= now or written_at > now then return nil end
  local refuses_keys, may_be_held_back = limit and not per_key, history.lost_at ~= 0
  if (waiting > 0 and min_replicas > 0) or (refuses_keys and keyed_held > 0) then return nil end
  if may_be_held_back and held_back_until(history, lease and lease > longest and lease or longest) then return nil end

  local args, plan, fields_at = request.args, request.plan, request.fields_at
  local FastQueue = waiting > 0 and use('fast_queue')
  local queueing = FastQueue and FastQueue.open(limit or lowest, lease)
  local first_tick = History.next_tick(history)
  local tick, set_count, delete_count, soonest, lines, lows = first_tick, 2, 0, NEVER, nil, nil
  local terms, weight, own_limit, rank, entry_lease, expiry -- of the last request, which the next is likely to share
  for i = 1, request.op_count do
    local code, may_queue, wants_place, body, line
    code, may_queue, wants_place, body, line, at = read_op(plan, at)
    local id, value, in_line, low = args[fields_at + i], values[i + 2], held, lowest
    if line ~= 0 then
      if queueing or refuses_keys then return nil end
      if not lines then lines, lows = {}, {} end
      in_line, low = lines[line], lows[line]
      if not in_line then in_line, _, low = read_line(values[line + 2]) end
    end
    local change = 0
    if code == GIVE_BACK then
      if not value then return nil end
      local _, token, _, _, freed = read_numbers(value)
      if token == 0 then return nil end
      change, delete_count = -freed, delete_count + 1
      deletes[delete_count] = id
      if queueing then FastQueue.note_release(queueing) elseif in_line == freed then low = 0 end
    else
      if value then return nil end
      if terms ~= args[request.bodies_at + body] then
        terms = args[request.bodies_at + body]
        _, weight, own_limit, entry_lease, rank = read_terms(terms, 1)
        if lease then
          entry_lease = lease
        elseif own_limit == 0 then
          return nil
        elseif entry_lease > DEFAULT_LEASE and entry_lease > longest then
          if held_back_until(history, entry_lease) then return nil end
          longest = entry_lease
        end
        expiry = now + entry_lease * 1000
        if expiry < soonest then soonest = expiry end
      end
      if own_limit ~= 0 and (low == 0 or own_limit < low) then
        if queueing and not limit then return nil end
        low = own_limit
      end
      local room = limit or low
      if queueing then
        if weight > room or may_queue == 0 or wants_place == 1 then return nil end
        FastQueue.join(queueing, id, rank, tick, room - weight, entry_lease)
      else
        if in_line + weight > room then return nil end
        change = weight
      end
      sets[set_count + 1], sets[set_count + 2] = id, entry_on_terms(expiry, queueing and 0 or tick, tick, terms)
      set_count, tick = set_count + 2, tick + 1
    end
    if line == 0 then
      held, lowest = in_line + change, low
    else
      lines[line], lows[line], keyed_held = in_line + change, low, keyed_held + change
    end
  end

  if queueing then
    local first_expiry
    held, first_expiry = FastQueue.admit(queueing, history, request, held, waiting, longest, tick, sets, set_count)
    if not held then return nil end
    if first_expiry < soonest then soonest = first_expiry end
    local admitted = queueing.admitted
    set_count, waiting = set_count + 2 * admitted, waiting + queueing.joins - admitted
    if admitted > 0 then History.grant_up_to(history, tick + admitted - 1) end
    if queueing.joins > 0 then History.advance_to(history, tick - 1) end
  elseif tick > first_tick then
    History.grant_up_to(history, tick - 1)
  end

  if soonest < due then due = soonest end
  if held + keyed_held + waiting == 0 then
    due, longest = NEVER, 0
    call('HDEL', request.hash, TOTALS_FIELD, unpack(deletes, 1, delete_count))
  else
    sets[2] = layout.totals(held, waiting, lowest, keyed_held, 0, 0, due, 0, now, longest)
    call('HSET', request.hash, unpack(sets, 1, set_count))
    if delete_count > 0 then call('HDEL', request.hash, unpack(deletes, 1, delete_count)) end
  end
  if lines then save_lines(request, lines, lows) end
  if queueing then return FastQueue.close(queueing, history, request, due, longest, held, waiting, keyed_held), at end
  return layout.all_granted(first_tick, longest, values[2] or ''), at
end
