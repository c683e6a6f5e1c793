#!lua flags=allow-oom
-- The start of the one script that runs a batch of operations on a partition's locks and trackers.
-- script.rs appends pool.lua, operations.lua and batch.lua. This part compares the partition's history
-- with the client's, and starts a new epoch where writes may be missing.
--
-- KEYS[1]           the partition's root: format, epoch, clock, time of the last loss, server
-- KEYS[2n], [2n+1]  the n-th resource's hash of entries, and its queue
-- ARGV[1]           the prefix of the partition's channels
-- ARGV[2]           a header, then each resource's operations. wire.rs writes it and reads the reply.
--
-- Invariant: the clock and the epoch never fall below what any client has seen. Times are Unix microseconds.

local call, pack, unpack_from, sub, concat = redis.call, struct.pack, struct.unpack, string.sub, table.concat

local FORMAT = 1
local NEVER = 9007199254740992
local GRACE = 1000000 -- how long after a loss clients may still be renewing at the old primary
local RESTORE_WINDOW = 60000000
local TOTALS = '>I8I4I8I4I4I8I8I8B' -- the layout of a hash's field .m

local input, time = ARGV[2], call('TIME')
local now = time[1] * 1000000 + time[2]

local nonce, seen_epoch, seen_clock, server_age, suspect, server, at = unpack_from('>c8I8I8I8BBc0', input)
local epoch, clock, lost_at, granted, known_server = 0, 0, 0, 0, ''
local removed = '' -- the declarations removed since the loss, which must not be restored: digest and time
local root, root_changed = call('GET', KEYS[1]), false
if root then
  local format = string.byte(root)
  if format ~= FORMAT then return redis.error_reply('PENSTOCKFORMAT ' .. tostring(format)) end
  epoch, clock, lost_at, granted, known_server, removed = unpack_from('>xI8I8I8BBc0Hc0', root)
end

local function tick()
  clock = clock < now and now or clock + 1
  root_changed = true
  return clock
end

local replaced = server ~= '' and known_server ~= '' and server ~= known_server
if not root or replaced or seen_clock > clock or seen_epoch > epoch or (suspect == 1 and seen_epoch == epoch) then
  -- Writes may be missing, unless this is the first that anyone knows of this Redis.
  if seen_epoch ~= 0 then
    lost_at = now
  elseif root then
    lost_at = now - server_age
  end
  clock = math.max(clock, seen_clock)
  epoch, granted, known_server = tick(), 0, server
elseif seen_epoch ~= 0 and seen_epoch ~= epoch and lost_at == 0 then
  -- A newcomer began this epoch, and could not know that there was one before.
  lost_at = math.min(epoch, now)
  tick()
end
if known_server == '' and server ~= '' then known_server, root_changed = server, true end
local restoring = lost_at ~= 0 and now < math.max(lost_at, epoch) + RESTORE_WINDOW
if removed ~= '' and not restoring then removed, root_changed = '', true end

local reply, replies = { nonce, '' }, 2
local mail -- client -> its notices
