// The process behind `NodeOpcua`. It runs in the folder that holds its plan and its memory.

const dns = require("node:dns");
const fs = require("node:fs");
const path = require("node:path");

// node-opcua looks up the computer's name as it loads, and a test must ask nothing of the network.
dns.lookupService = (_address, _port, reply) => reply(null, "localhost");
dns.lookup = (_name, options, reply = options) =>
  process.nextTick(reply, null, options.all ? [{ address: "127.0.0.1", family: 4 }] : "127.0.0.1", 4);

const ua = require("node-opcua");

const plan = JSON.parse(fs.readFileSync("plan.json"));
const memory = fs.openSync("memory", "r+");
const journal = fs.openSync("journal", "a");
const ARRAYS = {
  Boolean: Uint8Array,
  SByte: Int8Array,
  Byte: Uint8Array,
  Int16: Int16Array,
  UInt16: Uint16Array,
  Int32: Int32Array,
  UInt32: Uint32Array,
  Int64: Uint32Array,
  UInt64: Uint32Array,
  Float: Float32Array,
  Double: Float64Array,
};

function note(kind, detail = null) {
  fs.writeSync(journal, JSON.stringify([kind, detail]) + "\n");
}

function decode(point, bytes) {
  if (point.type === "String") return [Buffer.from(bytes).toString().replace(/\0+$/, "")];
  const numbers = new ARRAYS[point.type](bytes.buffer);
  if (point.type === "Boolean") return Array.from(numbers, Boolean);
  if (!point.type.endsWith("64")) return numbers;
  return Array.from({ length: numbers.length / 2 }, (_, at) => [numbers[2 * at + 1], numbers[2 * at]]);
}

function encode(point, value) {
  if (point.type === "String") return Buffer.concat([Buffer.from(value ?? "")], point.size);
  const numbers = point.type.endsWith("64") ? [value[1], value[0]] : [value];
  return Buffer.from(ARRAYS[point.type].from(numbers).buffer);
}

function load(point) {
  const data = Buffer.alloc(4 + point.size);
  fs.readSync(memory, data, 0, data.length, point.offset);
  const values = decode(point, Uint8Array.from(data.subarray(4)));
  return new ua.DataValue({
    statusCode: ua.getStatusCodeFromCode(data.readUInt32LE(0)),
    sourceTimestamp: new Date(),
    value: {
      dataType: point.type,
      arrayType: point.is_array ? ua.VariantArrayType.Array : ua.VariantArrayType.Scalar,
      value: point.is_array ? values : values[0],
    },
  });
}

function addPoint(namespace, folder, name, point) {
  const node = namespace.addVariable({
    componentOf: folder,
    nodeId: `s=${name}`,
    browseName: name,
    dataType: point.type,
    valueRank: point.is_array ? 1 : -1,
    minimumSamplingInterval: 1,
    value: {
      timestamped_get: () => load(point),
      timestamped_set: (written, done) => {
        const data = encode(point, written.value.value);
        note("write", [name, data.toString("hex")]);
        fs.writeSync(memory, data, 0, data.length, point.offset + 4);
        done(null, ua.StatusCodes.Good);
      },
    },
  });
  const write = node.writeAttribute.bind(node);
  node.writeAttribute = (context, item, done) => {
    const { value, sourceTimestamp, serverTimestamp } = item.value;
    if (sourceTimestamp || serverTimestamp) return done(null, ua.StatusCodes.BadWriteNotSupported);
    if (point.type === "String" && Buffer.byteLength(value.value ?? "") > point.size) {
      return done(null, ua.StatusCodes.BadOutOfRange);
    }
    return write(context, item, done);
  };
}

function addNodes(space) {
  for (let number = 0; number < plan.namespaces_before; number++) {
    space.registerNamespace(`urn:example:other${number}`);
  }
  const namespace = space.registerNamespace(plan.namespace);
  const folder = namespace.addObject({
    organizedBy: space.rootFolder.objects,
    nodeId: "s=Folder",
    browseName: "Folder",
  });
  for (const [name, point] of Object.entries(plan.points)) {
    if (!plan.missing.includes(name)) addPoint(namespace, folder, name, point);
  }
  const word = { dataType: "UInt16", value: 7 };
  const { Array: list, Matrix: matrix } = ua.VariantArrayType;
  const fixed = {
    "s=Matrix": { dataType: "Double", arrayType: matrix, dimensions: [2, 3], value: [1, 2, 3, 4, 5, 6] },
    "s=Structure": { dataType: "ExtensionObject", value: new ua.Range({ low: 0, high: 1 }) },
    "s=Time": { dataType: "DateTime", value: new Date() },
    "s=Names": { dataType: "String", arrayType: list, value: ["a", "b"] },
    "s=Bits": { dataType: "Boolean", arrayType: list, value: [true, false] },
    "s=ReadOnly": word,
    "i=70000": word,
    "g=12345678-9ABC-DEF0-1234-56789ABCDEF0": word,
    "b=YWJj": word,
  };
  Object.entries(fixed).forEach(([nodeId, value], number) => {
    namespace.addVariable({
      componentOf: folder,
      nodeId,
      browseName: `fixed${number}`,
      dataType: value.dataType === "ExtensionObject" ? "Range" : value.dataType,
      valueRank: value.dimensions?.length ?? (value.arrayType ? 1 : -1),
      arrayDimensions: value.dimensions,
      accessLevel: "CurrentRead",
      value: new ua.Variant(value),
    });
  });
}

function noteRequest(request) {
  if (request instanceof ua.CreateSessionRequest) note("session", request.requestedSessionTimeout);
  if (request.maxAge) note("cached");
  if (request.userIdentityToken?.userName) note("login", request.userIdentityToken.userName);
  if ((request.nodesToRead ?? request.nodesToWrite ?? []).length > plan.most_nodes) note("too many");
}

async function main() {
  const certificates = (folder) =>
    new ua.OPCUACertificateManager({
      rootFolder: path.resolve(folder),
      automaticallyAcceptUnknownCertificate: !plan.picky,
      disableFileWatchers: true,
    });
  const mode = (name) => ua.MessageSecurityMode[name === "none" ? "None" : "SignAndEncrypt"];
  const server = new ua.OPCUAServer({
    host: "127.0.0.1",
    hostname: "127.0.0.1",
    port: plan.port,
    registerServerMethod: ua.RegisterServerMethod.HIDDEN,
    serverInfo: { applicationUri: plan.uri },
    certificateFile: path.resolve("server.pem"),
    privateKeyFile: path.resolve("server.key"),
    serverCertificateManager: certificates("pki"),
    userCertificateManager: certificates("user-pki"),
    securityPolicies: plan.security.map((name) => ua.SecurityPolicy[name === "none" ? "None" : name]),
    securityModes: [...new Set(plan.security.map(mode))],
    allowAnonymous: Object.keys(plan.users).length === 0,
    userManager: { isValidUser: (name, password) => plan.users[name] === password },
    serverCapabilities: {
      maxSessions: plan.most_sessions,
      operationLimits: { maxNodesPerRead: plan.most_nodes, maxNodesPerWrite: plan.most_nodes },
    },
  });
  await server.initialize();
  addNodes(server.engine.addressSpace);
  if (!plan.states_limits) {
    const limit = ua.VariableIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead;
    const none = () => new ua.Variant({ dataType: "UInt32", value: 0 });
    server.engine.addressSpace.findNode(ua.makeNodeId(limit)).bindVariable({ get: none }, true);
  }
  server.on("request", noteRequest);
  await server.start();
  fs.writeFileSync("ready", "");
}

process.stdin.on("end", () => process.exit(0)).resume();
main().catch((error) => {
  console.error(error);
  process.exit(1);
});
