-- A short path of batch.lua: permits taken and given back while the lock has room and nobody waits.

local first_token = clock < now and now or clock + 1
local token, set_count, delete_count = first_token, 2, 0
done = true
for i = 3, last do
  local code, value = codes[i], values[i]
  if code == GIVE_BACK and value then
    deletes = deletes or { unpack(codes, 3, last) } -- for its size
    held, delete_count = held - unpack_from('>xI4', value, TERMS_AT), delete_count + 1
    deletes[delete_count] = fields[i]
  elseif (code == TAKE or code == TAKE_WITH_PLACE or code == TRY) and not value then
    if bodies[i] ~= terms then
      terms = bodies[i]
      weight, own_limit, own_lease = unpack_from('>xI4I4I4', terms)
    end
    local span = (lease or own_lease) * 1000
    held = held + weight
    done = held <= (limit or own_limit) and now >= lost_at + GRACE + span
    if not done then break end
    local expiry = now + span
    if expiry < due then due = expiry end
    if expiry < low then low = expiry end
    sets = sets or { unpack(fields, 1, 2 * last - 2) } -- '.m', and room for the rest
    sets[set_count + 1], sets[set_count + 2] = fields[i], pack('>I8I8I8c0', expiry, token, token, terms)
    set_count, token = set_count + 2, token + 1
  else
    done = false
    break
  end
end

if done then
  if set_count > 2 then clock, granted, root_changed = token - 1, 1, true end
  if held + keyed_held == 0 and not config then
    call('DEL', hash)
  else
    if held + keyed_held == 0 then due, low, cursor = NEVER, NEVER, 0 end
    sets = sets or { '.m', 0 }
    local simple = low == due and keyed_held + cursor == 0
    if not (simple and held == packed_held and due == packed_due) then
      local layout = held + keyed_held < CROWD and TOTALS or CROWD_TOTALS
      sets[2] = pack(layout, held, 0, keyed_held, 0, 0, due, low, cursor, 0)
      packed_held, packed_due = simple and held, due
    end
    call('HSET', hash, unpack(sets, 1, set_count))
    if delete_count > 0 then call('HDEL', hash, unpack(deletes, 1, delete_count)) end
  end
  local likewise = not config and undeclared_at == replies
  replies = replies + 1
  reply[replies] = likewise and LIKEWISE
    or pack('>BI8Hc0', ALL_DONE, first_token, config and #config or 0, config or '')
  undeclared_at = not config and replies
end
