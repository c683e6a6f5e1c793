-- The byte layouts that the rules read or write, but for those in paced_layout.lua. wire/ has the same for Rust.
--
-- Numbers are big-endian, times are Unix microseconds, and text follows its length. Readers ignore what comes after
-- the last field they know, and an entry keeps it, so that both can grow.

local pack, unpack_from, size, sub, byte = struct.pack, struct.unpack, struct.size, string.sub, string.byte
local FORMAT = use('settings').FORMAT

local NEVER = 2 ^ 53

local layout = {
  NEVER = NEVER,
  mode = { PERMIT = 0, GUARD = 1, SHARE = 2, DRAIN = 3 },
  notice = { GRANTED = 0, SHARED = 1, REVOKED = 2, CHECK = 3 },
  flag = { WATCHED = 1, PACED = 2, SWEEPING = 4 }, -- of the totals
  kind = { LOCK = 0, TRACKER = 1, PLAIN_PERMITS = 2 },
  op = {
    ACQUIRE = 0, RESUME = 1, RENEW = 2, GIVE_BACK = 3, REMOVE = 4, WARN = 5, DETACH = 6, ADOPT = 7, READ = 8,
    INSPECT = 9, CONFIGURE = 10, RESTORE = 11, SETTLE = 12, BACK_OFF = 13, CLEAR_BACK_OFF = 14,
    RESTORE_LEASE = 15, INIT = 16,
  },
  TOTALS_FIELD = '.m',
  CONFIG_FIELD = '.c',
  SWEEP_FIELD = '.s',
  LINE_FIELD = '.k', -- and the key
}

-- Stored -----------------------------------------------------------------------------------------------

-- The root and the totals start with the format.
function layout.is_current(value)
  return byte(value) == FORMAT
end

local ROOT = '>BI8I8I8I8BBc0Hc0'

-- format, epoch, clock, lost_at, found_at, granted, server, removed
function layout.read_root(value)
  return unpack_from(ROOT, value)
end

function layout.root(history)
  local server, removed = history.server, history.removed
  return pack(ROOT, FORMAT, history.epoch, history.clock, history.lost_at, history.found_at, history.granted, #server,
    server, #removed, removed)
end

local REMOVAL = '>c8I8'

function layout.removal(digest, clock)
  return pack(REMOVAL, digest, clock)
end

-- digest, clock
function layout.read_removal(removed, at)
  return unpack_from(REMOVAL, removed, at)
end

local TOTALS = '>BI8I4I4I8I4I4I8BI8I4'
-- Redis keeps a hash of short values as a list, which it searches from the start. Once it has many, padding
-- makes it a table.
local PAD_FROM, PADDED_TOTALS, PADDING = 16, TOTALS .. 'c0', string.rep('\0', 65 - size(TOTALS))

-- held, waiting, lowest, keyed_held, keyed_waiting, shares, due, flags, written_at, longest
function layout.read_totals(value)
  if not value then return 0, 0, 0, 0, 0, 0, NEVER, 0, 0, 0 end
  return unpack_from('>xI8I4I4I8I4I4I8BI8I4', value)
end

function layout.totals(held, waiting, lowest, keyed_held, keyed_waiting, shares, due, flags, written_at, longest)
  return pack(held + waiting + keyed_held + keyed_waiting < PAD_FROM and TOTALS or PADDED_TOTALS, FORMAT, held, waiting,
    lowest, keyed_held, keyed_waiting, shares, due, flags, written_at, longest, PADDING)
end

local SWEEP = '>I8I8I8'

-- epoch, cursor, low
function layout.read_sweep(value)
  return unpack_from(SWEEP, value)
end

function layout.sweep(epoch, cursor, low)
  return pack(SWEEP, epoch, cursor, low)
end

local LINE = '>I8I4I4'

-- held, waiting, lowest
function layout.read_line(value)
  if not value then return 0, 0, 0 end
  return unpack_from(LINE, value)
end

function layout.line(held, waiting, lowest)
  return pack(LINE, held, waiting, lowest)
end

local UNDECLARED, LOCK, TRACKER = 0, 1, 2
local OWNED, PER_KEY, HAS_FEATURES = 1, 2, 4
layout.OWNED, layout.PER_KEY, layout.HAS_FEATURES = OWNED, PER_KEY, HAS_FEATURES

-- The limit and the lease in ms (nil if undeclared), suspended, blocked, min_replicas, version, per_key, has_features
function layout.read_config(value)
  if not value then return nil, nil, false, false, 0, 0, false, false end
  local version, kind, by_hand, limit, lease, suspend, extra, flags = unpack_from('>I8BBI4I4BBB', value)
  local blocked = by_hand == 1 or (kind == TRACKER and extra == 1)
  if kind == UNDECLARED then return nil, nil, false, blocked, 0, version, false, false end
  return limit, lease, suspend == 1, blocked, kind == LOCK and extra or 0, version, flags % HAS_FEATURES >= PER_KEY,
    flags >= HAS_FEATURES
end

-- An entry is a head, and then the terms that its client sent: a mode, a weight, a wish, a key and more.
local HEAD = '>I8I8I8' -- expiry, token, stamp
local MODE, WEIGHT, WISH = 'B', 'I4', 'I4I4I4' -- the wish: own_limit (0 for none), own_lease, rank
local NUMBERS = '>' .. MODE .. WEIGHT .. WISH
local TERMS, TERMS_AT, REST_AT = NUMBERS .. 'Hc0', size(HEAD) + 1, size('>' .. MODE .. WEIGHT) + 1
local ENTRY_NUMBERS, ENTRY_ON_TERMS, ENTRY_ON_REST = HEAD .. NUMBERS, HEAD .. 'c0', HEAD .. MODE .. WEIGHT .. 'c0'

-- mode, weight, own_limit, own_lease, rank, key
local function read_terms(terms, at)
  return unpack_from(TERMS, terms, at)
end
layout.read_terms = read_terms

-- `rest` is what follows the mode and the weight, which are all that the rules change of the terms.
function layout.new_entry(id, expiry, token, stamp, terms, at)
  local mode, weight, own_limit, own_lease, rank, key = read_terms(terms, at)
  return {
    id = id, expiry = expiry, token = token, stamp = stamp, mode = mode, weight = weight, own_limit = own_limit,
    own_lease = own_lease, rank = rank, key = key, rest = sub(terms, at + REST_AT - 1),
  }
end

function layout.read_entry(id, value)
  local expiry, token, stamp = unpack_from(HEAD, value)
  return layout.new_entry(id, expiry, token, stamp, value, TERMS_AT)
end

-- Where in `rest` the costs would start: after the wish, key, instance and note.
function layout.costs_at(entry)
  return (select(7, unpack_from('>' .. WISH .. 'Hc0Hc0Hc0', entry.rest)))
end

-- expiry, token, stamp, mode, weight, own_limit, own_lease, rank: which costs less than a whole entry
function layout.read_numbers(value)
  return unpack_from(ENTRY_NUMBERS, value)
end

function layout.terms_of(value)
  return sub(value, TERMS_AT)
end

function layout.entry_on_terms(expiry, token, stamp, terms)
  return pack(ENTRY_ON_TERMS, expiry, token, stamp, terms)
end

function layout.entry(entry)
  return pack(ENTRY_ON_REST, entry.expiry, entry.token, entry.stamp, entry.mode, entry.weight, entry.rest)
end

local DOT, AT = 46, 64

function layout.is_entry_field(field)
  return byte(field) ~= DOT
end

function layout.is_detached(id)
  return byte(id) == AT
end

function layout.client_of(id)
  return sub(id, 1, 16)
end

-- A member of the queue is a prefix, a place and an id, so members sort by key, then rank, then arrival.
local PREFIX, PLACE = '>Hc0', '>I4I8'
local MEMBER, PLACE_LENGTH = PREFIX .. PLACE .. 'c0', size(PLACE)

function layout.member_prefix(key)
  return pack(PREFIX, #key, key)
end

-- Sorts after whatever follows a prefix.
layout.AFTER_MEMBERS = string.rep('\255', PLACE_LENGTH + 1)

local function member_of(key, rank, stamp, id)
  return pack(MEMBER, #key, key, rank, stamp, id)
end
layout.member_of = member_of

function layout.member(entry)
  return member_of(entry.key, entry.rank, entry.stamp, entry.id)
end

function layout.id_of_member(member, prefix)
  return sub(member, #prefix + PLACE_LENGTH + 1)
end

-- rank, stamp
function layout.read_member(member, prefix)
  return unpack_from(PLACE, member, #prefix + 1)
end

-- Published --------------------------------------------------------------------------------------------

function layout.notification(kind, id, epoch, stamp, token)
  return pack('>Bc8I8I8I8', kind, sub(id, 17), epoch, stamp, token)
end

-- `held_back` is how long the hold-back still lasts for a request with no lease of its own.
function layout.view(history, due, held_back, longest, held, waiting, keyed_held, keyed_waiting, shares, config, pacing)
  config = config or ''
  local due_in = due == NEVER and NEVER or (due > history.now and due - history.now or 0)
  return pack('>I8I8I8BI8I8I4I8I4I8I4I4Hc0Hc0', history.epoch, history.clock, history.since_loss,
    history.found_at == 0 and 0 or 1, due_in, held_back, longest, held, waiting, keyed_held, keyed_waiting, shares,
    #config, config, #pacing, pacing)
end

function layout.pushed_view(path, view)
  return pack('>Hc0c0', #path, path, view)
end

function layout.path_of(hash)
  return sub(hash, select(2, string.find(hash, ':v%d+:')) + 1)
end

-- Asked. Only clients with this very source send these, so they are no part of the format. --------------

-- nonce, seen_epoch, seen_clock, must_identify, forces_upgrade, where the bodies start, at
function layout.read_header(plan)
  return unpack_from('>c8I8I8BBH', plan)
end

-- kind, the number of operations, and of fields to read, at
function layout.read_resource(plan, at)
  return unpack_from('>BHH', plan, at)
end

-- code, may_queue, wants_place, which body, which of the fields is its key's line (0 for none), at
function layout.read_op(plan, at)
  return unpack_from('>BBBHH', plan, at)
end

-- stamp, token, the parent's id, where the terms start
function layout.read_resumption(body)
  return unpack_from('>I8I8Hc0', body)
end

-- Most bodies are a number and what follows it. So is a stored configuration.
function layout.read_numbered(body)
  local number, at = unpack_from('>I8', body)
  return number, sub(body, at)
end

function layout.numbered(number, rest)
  return pack('>I8c0', number, rest)
end

-- Answered ---------------------------------------------------------------------------------------------

layout.DONE, layout.MISSING, layout.UNFIT = '\0', '\1', '\8'

function layout.granted(entry, lease)
  return pack('>BI8I4B', 3, entry.token, lease, entry.mode)
end

function layout.queued(stamp, lease, place)
  return pack('>BI8I4I4', 4, stamp, lease, place)
end

-- What is left of a back-off, and one of paced_layout.lua's obstacles or ''.
function layout.delay(pause, obstacle)
  return pack('>I8Hc0', pause, #obstacle, obstacle)
end

-- `head` is the first waiter of the line that was refused.
function layout.refused(held, limit, head, delay)
  return pack('>BI8I4I4I4c0', 2, held, limit, head.weight, head.own_lease, delay)
end

function layout.overweight(limit)
  return pack('>BI4', 5, limit)
end

function layout.listed(id, value, lowest)
  return pack('>Hc0Hc0I4', #id, id, #value, value, lowest)
end

function layout.listed_key(key, delay)
  return pack('>Hc0c0', #key, key, delay)
end

function layout.page(cursor, now, listed, keys)
  return pack('>BI8I8I4c0I4c0', 6, cursor, now, #listed, table.concat(listed), #keys, table.concat(keys))
end

-- In place of a resource's outcomes and view: every permit was granted, with tokens that count up from this one.
function layout.all_granted(first_token, longest, config)
  return pack('>BI8I4Hc0', 7, first_token, longest, #config, config)
end

function layout.reply_header(nonce, history)
  return pack('>c8I8I8I8B', nonce, history.epoch, history.clock, history.since_loss, history.found_at == 0 and 0 or 1)
end

return layout
