-- A short path of batch.lua: one piece of a tracker's work begins or ends, with the gate open and no drain.

local code, value, outcome = codes[3], values[3], DONE
local token = clock < now and now or clock + 1
if code == GIVE_BACK and value then
  local mode, count = unpack_from('>BI4', value, TERMS_AT)
  held, shares, done = held - count, mode == SHARE and shares - 1 or shares, true
  clock = token
elseif (code == TAKE or code == TRY) and not value then
  local mode, count, _, own = unpack_from('>BI4I4I4', bodies[3])
  local span = (lease or own) * 1000
  done = mode ~= DRAIN and now >= lost_at + GRACE + span
  if done then
    if mode == SHARE and limit and limit > 1 then mode = GUARD end
    held, shares = held + count, mode == SHARE and shares + 1 or shares
    if now + span < due then due = now + span end
    if now + span < low then low = now + span end
    clock, granted = token + 1, 1
    value = pack('>I8I8I8Bc0', now + span, token, token, mode, sub(bodies[3], 2))
    outcome = pack('>BI8I4B', GRANTED, token, lease or own, mode)
  end
end

if done then
  root_changed = true
  if held == 0 then due, low, cursor = NEVER, NEVER, 0 end
  if held == 0 and not config then
    call('DEL', hash)
  elseif code == GIVE_BACK then
    call('HSET', hash, '.m', pack(TOTALS, held, 0, 0, 0, shares, due, low, cursor, 0))
    call('HDEL', hash, fields[3])
  else
    call('HSET', hash, '.m', pack(TOTALS, held, 0, 0, 0, shares, due, low, cursor, 0), fields[3], value)
  end
  local view = pack(VIEW, epoch, clock, due == NEVER and NEVER or due - now, since_loss, held, 0, 0, 0, shares,
    config and #config or 0, config or '')
  replies = replies + 1
  reply[replies] = outcome .. view
  local path = sub(hash, string.find(hash, ':v1:', 1, true) + 4)
  redis.pcall('SPUBLISH', ARGV[1] .. 'on:' .. path, pack('>Hc0c0', #path, path, view))
end
