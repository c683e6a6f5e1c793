-- A short path of batch.lua: one permit is given back, and exactly one waiter takes its place.
--
-- Invariant: no sweep is due, so every waiter is alive and within the limit.

local old_token, old_weight = unpack_from('>I8xxxxxxxxxI4', values[3], 9)
-- Nobody waits under a key, so the whole queue is this line.
local heads = call('ZRANGEBYLEX', KEYS[k + 1], '-', '+', 'LIMIT', '0', '2')
local id = old_token ~= 0 and heads[1] and sub(heads[1], 15)
local found = id and (heads[2] and call('HMGET', hash, id, sub(heads[2], 15)) or call('HMGET', hash, id))
if found and found[1] and found[2] ~= false then
  local expiry, token, stamp, new_weight, new_limit, new_lease = unpack_from('>I8I8I8xI4I4I4', found[1])
  held = held - old_weight + new_weight
  done = token == 0 and held <= (limit or new_limit) and now >= lost_at + GRACE + (lease or new_lease) * 1000
  if done and found[2] then
    local next_weight, next_limit, next_lease = unpack_from('>xI4I4I4', found[2], TERMS_AT)
    done = held + next_weight > (limit or next_limit) and now >= lost_at + GRACE + (lease or next_lease) * 1000
  end

  if done then
    clock, granted, root_changed = clock < now and now or clock + 1, 1, true
    if expiry < low then low = expiry end
    call('ZREM', KEYS[k + 1], heads[1])
    call('HSET', hash, '.m', pack(TOTALS, held, waiting - 1, keyed_held, 0, 0, due, low, cursor, 0),
      id, pack('>I8I8c0', expiry, clock, sub(found[1], 17)))
    call('HDEL', hash, fields[3])
    local client = sub(id, 1, 16)
    mail = mail or {}
    local letters = mail[client] or {}
    mail[client] = letters
    letters[#letters + 1] = pack(LETTER, TELL_GRANTED, sub(id, 17), epoch, stamp, clock)
    replies = replies + 1
    reply[replies] = DONE .. pack(VIEW, epoch, clock, due - now, since_loss, held, waiting - 1, keyed_held, 0, 0,
      config and #config or 0, config or '')
  end
end
