-- The entry point: runs a batch of operations on a partition's locks and trackers.
--
-- keys[1]            the partition's root
-- keys[2n], [2n+1]   the n-th resource's hash, and its queue
-- args[1]            the prefix of the partition's channels
-- args[2]            the plan: a header, then each resource and its operations
-- args[3...]         each resource's fields to read: an id for each operation, then the lines of their keys
-- the rest           the operations' bodies, which they may share
--
-- Invariant: a call reads nothing from a table that it has not put there itself, so nothing leaks into the next one.

local layout, server, History, fast_path = use('layout'), use('server'), use('history'), use('fast_path')
local call, is_current, TOTALS_FIELD, CONFIG_FIELD = redis.call, layout.is_current, layout.TOTALS_FIELD, layout.CONFIG_FIELD

return function(keys, args)
  local channels, plan = args[1], args[2]
  local nonce, seen_epoch, seen_clock, must_identify, forces_upgrade, bodies_at, at = layout.read_header(plan)
  local run_id, is_replica = (must_identify == 1 and server.identify or server.as_identified)()
  if is_replica then return redis.error_reply('READONLY it is a replica, and only a primary may grant') end
  if not run_id then return redis.error_reply('PENSTOCKINFO no run id') end
  local root, refusal = call('GET', keys[1]), nil
  if root and not is_current(root) then
    root, refusal = use('migration').root(keys[1], root, channels, forces_upgrade == 1)
    if refusal then return redis.error_reply(refusal) end
  end
  local has_served = (must_identify == 1 or not root) and server.note_served(channels)
  local history = History.open(root, server.now(), run_id, has_served, seen_epoch, seen_clock)

  -- One resource's share of the call. Its n-th field is args[fields_at + n], with the value values[n + 2].
  local request = {
    args = args, plan = plan, bodies_at = bodies_at, fields_at = 2, hash = '', queue = '', kind = 0, op_count = 0,
    values = false, outbox = false,
  }
  local reply = { '' }
  for k = 2, #keys, 2 do
    local field_count, answer, next_at
    request.kind, request.op_count, field_count, at = layout.read_resource(plan, at)
    request.hash, request.queue = keys[k], keys[k + 1]
    local first, last = request.fields_at + 1, request.fields_at + field_count
    local values = call('HMGET', keys[k], TOTALS_FIELD, CONFIG_FIELD, unpack(args, first, last))
    if values[1] and not is_current(values[1]) then
      use('migration').resource(keys[k])
      values = call('HMGET', keys[k], TOTALS_FIELD, CONFIG_FIELD, unpack(args, first, last))
    end
    request.values = values
    if request.kind == layout.kind.PLAIN_PERMITS then answer, next_at = fast_path(history, request, at) end
    if answer then
      reply[#reply + 1], at = answer, next_at
    else
      -- These are taken only here, so that a script, which builds what it uses on every call, seldom builds them.
      at = use('resource')(history, use('outbox').of(request, history), request, at, reply)
    end
    request.fields_at = last
  end

  History.save(history, keys[1])
  if request.outbox then use('outbox').send(request.outbox) end
  reply[1] = layout.reply_header(nonce, history)
  return table.concat(reply)
end
