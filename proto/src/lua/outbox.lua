-- What a call tells clients unasked. Each gets all its notices in one message, after the call's writes.

local layout, server = use('layout'), use('server')

local Outbox = {}

-- The call's outbox, which is begun when it is first wanted. Its first argument is the prefix of the channels.
function Outbox.of(request, history)
  request.outbox = request.outbox or { channels = request.args[1], epoch = history.epoch, notices = {} }
  return request.outbox
end

-- Tells of the entry with this id, stamp and token.
function Outbox.tell(outbox, kind, id, stamp, token)
  if layout.is_detached(id) then return end
  local client = layout.client_of(id)
  local notices = outbox.notices[client] or {}
  notices[#notices + 1] = layout.notification(kind, id, outbox.epoch, stamp, token)
  outbox.notices[client] = notices
end

function Outbox.publish(outbox, channel, message)
  server.publish(outbox.channels .. channel, message)
end

function Outbox.send(outbox)
  for client, notices in pairs(outbox.notices) do Outbox.publish(outbox, 'to:' .. client, table.concat(notices)) end
end

return Outbox
