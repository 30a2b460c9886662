-- Wireshark dissectors for Lotka's headers. docs/protocol-headers.md says how to load them.

local ECN = { [0] = "Not-ECT", "ECT(1)", "ECT(0)", "CE" }

-- A protocol, with an expert item for messages that cannot be read.
local function protocol(name, title)
    local proto = Proto(name, title)
    local unreadable = ProtoExpert.new(
        name .. ".unreadable", "Unreadable message", expert.group.MALFORMED, expert.severity.WARN)
    proto.experts = { unreadable }
    local function refuse(tree, cause)
        tree:add_proto_expert_info(unreadable, cause)
    end
    return proto, refuse
end

-- Adds a field to `proto`, made by one of ProtoField's constructors.
local function declare(proto, make, name, ...)
    local field = make(proto.name:lower() .. "." .. name, ...)
    proto.fields[#proto.fields + 1] = field
    return field
end

-- Turns rows of { name, bytes, label } into consecutive fields. They are unsigned, unless a row
-- gives its `type`, and a row may give `names` for the values and a `mask`. Layouts that have the
-- same row share its field.
local function layout(proto, rows)
    local parts = { length = 0 }
    for _, row in ipairs(rows) do
        local name, bytes, label = row[1], row[2], row[3]
        row.field = row.field
            or row.type and declare(proto, ProtoField[row.type], name, label)
            or declare(
                proto, ProtoField["uint" .. 8 * bytes], name, label, base.DEC, row.names, row.mask)
        local field = row.field
        parts[#parts + 1] = { field = field, offset = parts.length, bytes = bytes }
        parts.length = parts.length + bytes
    end
    return parts
end

-- Shows `parts` from `start` on, and returns where they end.
local function show(parts, buffer, start, tree)
    for _, part in ipairs(parts) do
        tree:add(part.field, buffer(start + part.offset, part.bytes))
    end
    return start + parts.length
end

-- Keeps `proto` in a dissector table under the number that a preference gives.
local function register(proto, table_name, preference, label, default)
    local dissectors, current = DissectorTable.get(table_name), default
    proto.prefs[preference] = Pref.uint(label, default)
    dissectors:add(current, proto)
    function proto.prefs_changed()
        dissectors:remove(current, proto)
        current = proto.prefs[preference]
        dissectors:add(current, proto)
    end
end

-- The first byte, which is a message's version.
local function version_byte(buffer)
    return buffer:len() >= 1 and buffer(0, 1):uint() or 1
end

-- Why a message of this kind and header length cannot be read, if it cannot.
local function fault(buffer, last_version, kind, length)
    if version_byte(buffer) < 1 or version_byte(buffer) > last_version then
        return "Unknown version"
    elseif buffer:len() < length then
        return "Too short"
    elseif not kind then
        return "Unknown kind"
    end
end

-- The second byte, which is a message's kind.
local function kind_byte(buffer)
    return buffer:len() >= 2 and buffer(1, 1):uint() or 0
end

-- A dissector that meets a short packet shows that itself, and then raises an error in Lua too.
local function hand_on(dissector, range, pinfo, root)
    pcall(dissector.call, dissector, range:tvb(), pinfo, root)
end

-- The field header of CLTCP and MCFC.

local FIELD_LENGTH, RATE, COST = 8, 1, 2
local field, refuse_field = protocol("lotka_field", "Lotka field header")
local field_start = layout(field, {
    { "next_header", 1, "Next header" },
    { "kind", 1, "Kind", names = { [RATE] = "Rate", [COST] = "Cost" } },
})
local rate = declare(field, ProtoField.float, "rate", "Rate (bit/s)")
local cost = declare(field, ProtoField.float, "cost", "Cost")
local slope = declare(field, ProtoField.float, "slope", "Slope (per bit/s)")

local function show_field(buffer, start, tree)
    show(field_start, buffer, start, tree)
    local kind = buffer(start + 1, 1):uint()
    local half, value = buffer(start + 2, 2), buffer(start + 4, 4)
    if kind == RATE then
        tree:add(rate, value):append_text(value:float() == math.huge and " (not set)" or "")
    elseif kind == COST then
        local whole = (half:bytes() .. ByteArray.new("0000")):tvb("Slope")
        tree:add(slope, half, whole():float())
        tree:add(cost, value)
    end
end

function field.dissector(buffer, pinfo, root)
    pinfo.cols.protocol = "Lotka field"
    local tree = root:add(field, buffer(0, math.min(buffer:len(), FIELD_LENGTH)))
    if buffer:len() < FIELD_LENGTH then
        return refuse_field(tree, "Too short")
    end
    show_field(buffer, 0, tree)
    if buffer:len() > FIELD_LENGTH then
        local transport = DissectorTable.get("ip.proto"):get_dissector(buffer(0, 1):uint())
        hand_on(transport or Dissector.get("data"), buffer(FIELD_LENGTH), pinfo, root)
    end
end

register(field, "ip.proto", "protocol", "IP protocol number", 253)

-- The messages between a source and its sink.

local TRANSFER_KINDS = { [0] = "Data", "Unanswered data", "Answer" }
local transfer, refuse_transfer = protocol("lotka_transfer", "Lotka transfer")
local transfer_header = layout(transfer, {
    { "version", 1, "Version" },
    { "kind", 1, "Kind", names = TRANSFER_KINDS },
    { "ecn", 1, "ECN on arrival", names = ECN },
    { "reserved", 1, "Reserved" },
    { "session", 4, "Session" },
    { "sequence", 8, "Sequence" },
    { "sent", 8, "Sent (ns)" },
    { "arrived", 8, "Arrived (ns)" },
    { "received", 8, "Packets received" },
})

function transfer.dissector(buffer, pinfo, root)
    pinfo.cols.protocol = "Lotka transfer"
    local tree = root:add(transfer, buffer())
    local kind = TRANSFER_KINDS[kind_byte(buffer)]
    local cause = fault(buffer, 1, kind, transfer_header.length + FIELD_LENGTH)
    if cause then
        return refuse_transfer(tree, cause)
    end
    local echo = show(transfer_header, buffer, 0, tree)
    if buffer(echo + 1, 1):uint() ~= 0 then
        show_field(buffer, echo, tree:add(buffer(echo, FIELD_LENGTH), "Field header on arrival"))
    end
    pinfo.cols.info = kind .. " " .. tostring(buffer(8, 8):uint64())
end

register(transfer, "udp.port", "port", "UDP port", 5001)

-- The messages of an LGCC loop.

local LOOP_KINDS = {
    [0] = "Data", "Probe", "Feedback", "Hello", "Welcome", "Initiation", "Response",
    "Retransmission", "Parity", "MTU probe", "MTU acknowledgment",
}
local TAGGED, TAG_LENGTH = 0x80, 16
local loop, refuse_loop = protocol("lotka_loop", "Lotka LGCC loop")
local preamble = layout(loop, {
    { "version", 1, "Version" },
    { "kind", 1, "Kind", names = LOOP_KINDS, mask = TAGGED - 1 },
    { "id", 2, "Loop" },
    { "session", 4, "Session" },
})

local NONCE, SEQUENCE = { "nonce", 8, "Nonce" }, { "sequence", 4, "Sequence" }
local OFFSET, TIMESTAMP = { "offset", 4, "Offset (bytes)" }, { "timestamp", 4, "Timestamp (us)" }
local FLOWS, GAP = { "flows", 2, "Flows" }, { "report_gap", 2, "Report gap (10 us)" }
local LOOP_COST = { "cost", 4, "Cost (s/Gbit)", type = "float" }
local NUMBER = { "number", 4, "Packet number" }
local FEEDBACK = {
    { "report", 4, "Report" },
    { "echoed_offset", 4, "Echoed offset (bytes)" },
    { "echoed_timestamp", 4, "Echoed timestamp (us)" },
    { "arrived", 4, "Arrived (us)" },
    { "reported", 4, "Reported (us)" },
    { "bytes", 4, "Bytes" },
    { "packets", 4, "Packets" },
    { "marked", 4, "Marked" },
    { "lost", 4, "Lost" },
    { "backlog", 4, "Backlog (bytes)" },
    { "rate", 8, "Rate (bit/s)" },
}
local REPORT = {
    { "echoed_sequence", 4, "Echoed sequence" },
    { "offered", 4, "Session on offer" },
    { "longest", 2, "Longest packet (bytes)" },
}
for at, row in ipairs(FEEDBACK) do
    table.insert(REPORT, at, row)
end

local greeting, envelope = layout(loop, { NONCE }), layout(loop, { SEQUENCE })
local exchange = layout(loop, {
    NONCE, { "continues", 4, "Continues session" }, { "noise", 48, "Noise", type = "bytes" },
})
local data_1 = layout(loop, { SEQUENCE, OFFSET, TIMESTAMP, FLOWS, GAP, LOOP_COST })
local data_2 = layout(loop, {
    SEQUENCE, OFFSET, TIMESTAMP, NUMBER, GAP, { "predecessor", 2, "Predecessor (packets back)" },
})
local probe_2 = layout(loop, {
    SEQUENCE, OFFSET, TIMESTAMP, NUMBER, GAP, FLOWS, LOOP_COST,
    { "repair_time", 2, "Repair time (ms)" },
    { "sender_rate", 4, "Sender's rate (bit/s)", type = "float" },
})
local parity = layout(loop, {
    SEQUENCE, OFFSET, TIMESTAMP,
    { "block_first", 4, "First packet of the block" },
    { "block_packets", 1, "Packets in the block" },
    { "parity_index", 1, "Parity index" },
})
local range = layout(loop, {
    { "missing_first", 4, "First missing packet" }, { "missing_packets", 2, "Missing packets" },
})
local tag = declare(loop, ProtoField.bytes, "tag", "Tag")
local ciphertext = declare(loop, ProtoField.bytes, "encrypted", "Encrypted")

-- By version and kind, the header that follows the preamble.
local LOOP_HEADERS = {
    {
        Data = data_1, Probe = data_1, Feedback = layout(loop, FEEDBACK),
        Hello = greeting, Welcome = greeting,
    },
    {
        Data = data_2, Retransmission = data_2, Probe = probe_2, Parity = parity,
        Feedback = layout(loop, REPORT),
        ["MTU probe"] = envelope, ["MTU acknowledgment"] = envelope,
        Welcome = greeting, Initiation = exchange, Response = exchange,
    },
}

function loop.dissector(buffer, pinfo, root)
    pinfo.cols.protocol = "Lotka loop"
    local tree, version = root:add(loop, buffer()), version_byte(buffer)
    local kind, is_tagged = LOOP_KINDS[kind_byte(buffer) % TAGGED], kind_byte(buffer) >= TAGGED
    local header = kind and (LOOP_HEADERS[version] or {})[kind]
    local is_encrypted = header and is_tagged and version == 2 and header ~= greeting
        and header ~= exchange
    header = is_encrypted and envelope or header
    local tag_length = is_tagged and TAG_LENGTH or 0
    local length = preamble.length + (header and header.length or 0) + tag_length
    local cause = fault(buffer, #LOOP_HEADERS, header, length)
    if cause then
        return refuse_loop(tree, cause)
    end
    local header_end = show(header, buffer, show(preamble, buffer, 0, tree), tree)
    if is_tagged then
        tree:add(tag, buffer(header_end, TAG_LENGTH))
    end
    pinfo.cols.info = kind .. " of loop " .. buffer(2, 2):uint()
    if buffer:len() == length then
        return
    elseif is_encrypted then
        tree:add(ciphertext, buffer(length))
    elseif kind == "Feedback" then
        for start = length, buffer:len() - range.length, range.length do
            show(range, buffer, start, tree)
        end
    elseif kind == "Data" or kind == "Retransmission" then
        tree:set_len(length)
        local is_ipv6 = buffer(length, 1):bitfield(0, 4) == 6
        hand_on(Dissector.get(is_ipv6 and "ipv6" or "ip"), buffer(length), pinfo, root)
    end
end

register(loop, "udp.port", "port", "UDP port", 7467)
