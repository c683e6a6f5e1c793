-- A partition's history, which its root key holds: the clock that tokens come from, and when data was last lost.
--
-- Invariant: the clock and the epoch never fall below what any client has seen, and a new epoch begins wherever
-- writes may be missing.

local layout, server, settings = use('layout'), use('server'), use('settings')
local call, max, GRACE, DEFAULT_LEASE = redis.call, math.max, settings.GRACE, settings.DEFAULT_LEASE

-- For how long after a loss clients may put declarations back.
local RESTORE_WINDOW = settings.RESTORE_WINDOW
local MAX_REMOVED = 16000 -- bytes
-- Clocks are corrected by less than this all the time, and leases that long too long do no harm.
local SMALLEST_STEP = 1000000

local History = {}

-- Compares the stored history, if there is a `root`, with what the client has seen. `run_id` is '' if it was not read,
-- and `has_served` says that this very process has had the root.
function History.open(root, now, run_id, has_served, seen_epoch, seen_clock)
  local _, epoch, clock, lost_at, found_at, granted, known, removed = nil, 0, 0, 0, 0, 0, '', ''
  if root then _, epoch, clock, lost_at, found_at, granted, known, removed = layout.read_root(root) end

  local changed = false
  local replaced = run_id ~= known and run_id ~= '' and known ~= ''
  if not root or replaced or seen_clock > clock or seen_epoch > epoch then
    -- However long this server has run, the one before may have had holders until now.
    lost_at, found_at = now, 0
    -- It may be new, or all who knew it may be out of reach. They cannot have used it since it last lost anything.
    if not (root or has_served or seen_epoch ~= 0) then lost_at, found_at = max(now - server.intact_for(), 1), now end
    -- A new run id shows before anything is granted. So does a clock that is behind the client's, unless the time is too.
    local may_have_granted = not replaced and seen_clock > now
    clock = max(clock + 1, seen_clock + 1, now)
    epoch, granted, known, changed = clock, may_have_granted and granted or 0, run_id, true
  elseif seen_epoch ~= 0 and seen_epoch ~= epoch and (lost_at == 0 or found_at ~= 0) then
    -- A newcomer began this epoch, and could not know that there was one before.
    lost_at, found_at, clock, changed = math.min(epoch, now), 0, max(clock + 1, now), true
  end
  if known == '' and run_id ~= '' then known, changed = run_id, true end
  -- The clock has stepped back, and the hold-back must not wait for it to catch up.
  if lost_at > now then lost_at, changed = now, true end
  if found_at > now then found_at, changed = now, true end

  local restoring = lost_at ~= 0 and now < max(lost_at, epoch) + RESTORE_WINDOW
  if removed ~= '' and not restoring then removed, changed = '', true end
  return {
    now = now, epoch = epoch, clock = clock, lost_at = lost_at, server = known, changed = changed,
    since_loss = lost_at == 0 and layout.NEVER or now - lost_at,
    found_at = found_at, -- when it was found empty, while nothing shows whether it is new or has lost its data
    granted = granted, -- 1 if anything new may have been granted since the loss
    restoring = restoring,
    removed = removed, -- the declarations removed since the loss, which must not be restored
  }
end

function History.save(history, key)
  if history.changed then call('SET', key, layout.root(history)) end
end

-- What the next tick will give.
function History.next_tick(history)
  return history.clock < history.now and history.now or history.clock + 1
end

function History.advance_to(history, clock)
  if clock > history.clock then history.clock, history.changed = clock, true end
end

function History.tick(history)
  history.clock, history.changed = History.next_tick(history), true
  return history.clock
end

-- Notes that new tokens were given, up to this one.
function History.grant_up_to(history, token)
  history.clock, history.granted, history.changed = token, 1, true
end

-- Until when holders that Redis forgot may be at work, under the default lease or one of so many ms; nil if they no
-- longer can. Where it was found empty, those who know better get a moment to say so.
function History.held_back_until(history, lease)
  if history.lost_at == 0 then return nil end
  local ends = max(history.lost_at + max(lease, DEFAULT_LEASE) * 1000, history.found_at) + GRACE
  return history.now < ends and ends or nil
end

-- Takes someone's word that a Redis which was found empty is new. Says whether it was found so.
function History.confirm_new(history)
  if history.found_at == 0 then return false end
  history.lost_at, history.found_at, history.since_loss = 0, 0, layout.NEVER
  History.tick(history)
  return true
end

-- By how much, at least, the server's clock has stepped back since it read `then_`; nil if it has not.
function History.step_back_since(history, then_)
  return then_ > history.now + SMALLEST_STEP and then_ - history.now or nil
end

local function digest(hash)
  return string.sub(redis.sha1hex(hash), 1, 8)
end

function History.note_removal(history, hash)
  if not history.restoring then return end
  history.removed = layout.removal(digest(hash), History.tick(history)) .. string.sub(history.removed, 1, MAX_REMOVED)
end

-- Whether a declaration of this version may come back.
function History.may_restore(history, hash, version)
  if not history.restoring then return false end
  local at = string.find(history.removed, digest(hash), 1, true)
  return not at or select(2, layout.read_removal(history.removed, at)) < version
end

return History
