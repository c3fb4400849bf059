// OPC UA servers on node-opcua that misbehave to order.
//
// Each line on stdin is a JSON command, {"do": NAME, "server": ID, ...}, and is answered by one
// line on stdout that starts with "=". Loading node-opcua takes seconds, so one process serves
// many tests. It ends when stdin closes.
"use strict";
const fs = require("node:fs");
const path = require("node:path");
const readline = require("node:readline");
const ua = require("node-opcua");

const NAMESPACE = "urn:field:dcs";
// As on a small controller, which takes much less than it sends.
const SMALL_BUFFERS = { receiveBufferSize: 8192, sendBufferSize: 65535, maxMessageSize: 65535, maxChunkCount: 64 };
const servers = [];

let seed = 1;
function random() {
  seed = (seed * 48271) % 2147483647;
  return seed / 2147483647;
}

function status(code) {
  if (typeof code === "string") return ua.StatusCodes[code];
  // Any 32 bits, whether node-opcua knows them or not.
  return Object.create(ua.StatusCodes.Good, { value: { value: code }, _value: { value: code } });
}

function variant(tag) {
  const dataType = ua.DataType[tag.type];
  const arrayType = ua.VariantArrayType[Array.isArray(tag.value) ? "Array" : "Scalar"];
  let value = tag.value;
  if (value === null) return new ua.Variant();
  if (tag.type.endsWith("Int64")) {
    const bits = BigInt.asUintN(64, BigInt(value));
    value = [Number(bits >> 32n), Number(bits & 0xffffffffn)];
  }
  if (tag.type === "Double" && typeof value === "string") value = Number(value);
  if (tag.type === "DateTime") value = new Date(value * 1000);
  if (tag.type === "ByteString") value = Buffer.from(value);
  if (tag.type === "ExtensionObject") value = new ua.Range(value);
  return new ua.Variant({ dataType, arrayType, value });
}

class Dcs {
  async start({ folder, port, namespaces, small }) {
    const pki = (name) =>
      new ua.OPCUACertificateManager({
        rootFolder: path.join(folder, name),
        automaticallyAcceptUnknownCertificate: false,
        disableFileWatchers: true,
      });
    this.applications = pki("applications");
    this.users = pki("users");
    this.server = new ua.OPCUAServer({
      host: "127.0.0.1",
      hostname: "127.0.0.1",
      port,
      serverCertificateManager: this.applications,
      userCertificateManager: this.users,
      securityModes: [ua.MessageSecurityMode.None, ua.MessageSecurityMode.SignAndEncrypt],
      securityPolicies: ["None", "Basic256Sha256", "Aes128_Sha256_RsaOaep", "Aes256_Sha256_RsaPss"].map(
        (name) => ua.SecurityPolicy[name],
      ),
      userManager: { isValidUser: (name, password) => this.faults.users?.[name] === password },
      serverCapabilities: { maxSessions: 100 },
      maxConnectionsPerEndpoint: 100,
      transportSettings: small ? { adjustLimits: () => SMALL_BUFFERS } : undefined,
    });
    await this.server.initialize();
    this.space = this.server.engine.addressSpace;
    for (const uri of [...namespaces, NAMESPACE]) this.space.registerNamespace(uri);
    this.tags = new Map();
    this.folders = new Map();
    await this.reset();
    this.misbehave();
    await this.server.start();
    return { certificate: this.server.getCertificate().toString("hex") };
  }

  async stop() {
    await this.server.shutdown(0);
  }

  async reset() {
    this.drop_sessions();
    for (const tag of this.tags.values()) {
      if (tag.loop) tag.node.removeReference(tag.loop);
      this.space.deleteNode(tag.node);
    }
    for (const folder of [...this.folders.values()].reverse()) this.space.deleteNode(folder);
    this.tags.clear();
    this.folders.clear();
    this.faults = {};
    this.held = [];
    this.seen = { reads: [], writes: [], logins: [], renewals: 0, continued: 0 };
    this.set_faults({ faults: {} });
  }

  // See FieldServer.faults in node_server.py.
  set_faults({ faults }) {
    Object.assign(this.faults, faults);
    const limits = this.server.engine.serverCapabilities.operationLimits;
    this.server.engine.serverCapabilities.maxBrowseContinuationPoints = this.faults.continuation_points ?? 0;
    limits.maxNodesPerRead = this.faults.stated_reads ?? 0;
    limits.maxNodesPerWrite = this.faults.stated_writes ?? 0;
  }

  // See FieldServer.set in node_server.py.
  set_tags({ tags }) {
    for (const [name, changes] of Object.entries(tags)) {
      const tag = this.tags.get(name) ?? { type: "Double", status: "Good", writable: true };
      Object.assign(tag, changes);
      if (!tag.node) this.add(name, tag);
      const access = tag.writable ? "CurrentRead | CurrentWrite" : "CurrentRead";
      tag.node.userAccessLevel = ua.makeAccessLevelFlag(access);
      tag.node.dataType = this.space.findDataType(tag.declared ?? tag.type).nodeId;
    }
  }

  add(name, tag) {
    const namespace = this.space.registerNamespace(tag.namespace ?? NAMESPACE);
    let parent = this.space.rootFolder.objects;
    for (const browseName of tag.path ?? []) {
      const key = `${parent.nodeId}/${browseName}`;
      if (!this.folders.has(key)) this.folders.set(key, namespace.addFolder(parent, { browseName }));
      parent = this.folders.get(key);
    }
    tag.node = namespace.addVariable({
      organizedBy: parent,
      nodeId: new ua.NodeId(ua.NodeIdType.STRING, name, namespace.index),
      browseName: new ua.QualifiedName({ name: tag.label ?? name, namespaceIndex: namespace.index }),
      dataType: tag.declared ?? tag.type,
      valueRank: Array.isArray(tag.value) ? 1 : -1,
    });
    if (tag.unit) {
      namespace.addVariable({
        propertyOf: tag.node,
        browseName: { name: "EngineeringUnits", namespaceIndex: 0 },
        dataType: "EUInformation",
        value: { dataType: "ExtensionObject", value: ua.makeEUInformation("CEL", tag.unit, "") },
      });
    }
    if (tag.loop) {
      tag.loop = { referenceType: "Organizes", nodeId: parent.nodeId };
      tag.node.addReference(tag.loop);
    }
    tag.node.readValue = () => {
      if (tag.noise) tag.value += tag.noise * (random() - 0.5);
      const result = new ua.DataValue({ value: variant(tag) });
      result.statusCode = status(tag.status);
      result.sourceTimestamp = this.now(-(tag.age ?? 0));
      return result;
    };
    this.tags.set(name, tag);
  }

  now(seconds = 0) {
    return new Date(Date.now() + 1000 * ((this.faults.clock ?? 0) + seconds));
  }

  writeOne({ nodeId, value }) {
    const tag = this.tags.get(nodeId.value);
    if (!tag || !ua.sameNodeId(tag.node.nodeId, nodeId)) return "BadNodeIdUnknown";
    // As Siemens and Kepware servers do.
    if (value.sourceTimestamp || value.serverTimestamp) return "BadWriteNotSupported";
    if (!tag.writable) return "BadUserAccessDenied";
    if (ua.DataType[value.value.dataType] !== tag.type) return "BadTypeMismatch";
    if (tag.refuse) return tag.refuse;
    let given = value.value.value;
    if (tag.type.endsWith("Int64")) {
      const bits = (BigInt(given[0] >>> 0) << 32n) | BigInt(given[1] >>> 0);
      given = String(tag.type === "Int64" ? BigInt.asIntN(64, bits) : bits);
    }
    this.seen.writes.push([nodeId.value, given]);
    if (tag.clamp) given = Math.min(Math.max(given, tag.clamp[0]), tag.clamp[1]);
    if (!tag.revert) tag.value = given;
    return tag.answer ?? "Good";
  }

  misbehave() {
    const server = this.server;
    const wrap = (owner, name, wrapper) => {
      const original = owner[name].bind(owner);
      owner[name] = (...given) => wrapper(() => original(...given), ...given);
    };
    const refuse = (code, message, channel) => {
      const fault = new ua.ServiceFault({ responseHeader: { serviceResult: status(code) } });
      channel.send_response("MSG", fault, message);
    };
    const capped = (count, most, proceed, message, channel) => {
      const how = this.faults.over_cap ?? "BadTooManyOperations";
      if (!(count > most)) proceed();
      else if (how === "close") channel.close();
      else if (how !== "ignore") refuse(how, message, channel);
    };

    wrap(server, "_on_ReadRequest", (proceed, message, channel) => {
      const count = message.request.nodesToRead?.length ?? 0;
      this.seen.reads.push(count);
      capped(count, this.faults.hidden_reads, proceed, message, channel);
    });
    wrap(server, "_on_WriteRequest", (proceed, message, channel) => {
      capped(message.request.nodesToWrite.length, this.faults.hidden_writes, proceed, message, channel);
    });
    wrap(server, "_on_BrowseRequest", (proceed, message, channel) => {
      if (this.faults.page) message.request.requestedMaxReferencesPerNode = this.faults.page;
      capped(message.request.nodesToBrowse.length, this.faults.hidden_browses, proceed, message, channel);
    });
    wrap(server, "_on_BrowseNextRequest", (proceed) => {
      this.seen.continued += 1;
      proceed();
    });
    wrap(server, "_on_ActivateSessionRequest", (proceed, message) => {
      this.seen.logins.push(message.request.userIdentityToken.schema.name);
      proceed();
    });
    server.engine.write = async (_context, items) => {
      if (this.faults.hold_writes) await new Promise((resolve) => this.held.push(resolve));
      return items.map((item) => status(this.writeOne(item)));
    };
    server.on("newChannel", (channel) => {
      wrap(channel, "send_response", (proceed, kind, response, message) => {
        response.responseHeader.timestamp = this.now();
        if (kind === "OPN" && response.securityToken) {
          response.securityToken.createdAt = this.now();
          response.securityToken.revisedLifetime = this.faults.channel_lifetime ?? 600000;
          if (message.request.requestType === ua.SecurityTokenRequestType.Renew) {
            this.seen.renewals += 1;
            if (this.faults.ignore_renewal) return;
          }
        }
        if (this.faults.plain_password && response.serverEndpoints) {
          response.serverEndpoints = response.serverEndpoints.map((original) => {
            const endpoint = new ua.EndpointDescription(original);
            for (const login of endpoint.userIdentityTokens) login.securityPolicyUri = ua.SecurityPolicy.None;
            return endpoint;
          });
        }
        if (this.faults.state && response instanceof ua.ReadResponse) {
          message.request.nodesToRead.forEach((item, row) => {
            if (item.nodeId.value !== ua.VariableIds.Server_ServerStatus_State) return;
            const value = { dataType: "Int32", value: ua.ServerState[this.faults.state] };
            response.results[row] = new ua.DataValue({ value });
          });
        }
        proceed();
      });
    });
  }

  async release_writes() {
    this.faults.hold_writes = false;
    for (const resolve of this.held.splice(0)) resolve();
    await new Promise(setImmediate);
  }

  drop_sessions() {
    for (const session of this.server.engine.getSessions()) {
      this.server.engine.closeSession(session.authenticationToken, true, "Forcing");
    }
  }

  async trust({ file, user }) {
    await (user ? this.users : this.applications).trustCertificate(fs.readFileSync(file));
  }

  value({ name }) {
    return this.tags.get(name).value;
  }

  report() {
    return { ...this.seen, held: this.held.length, sessions: this.server.engine.currentSessionCount };
  }
}

(async () => {
  for await (const line of readline.createInterface({ input: process.stdin })) {
    const command = JSON.parse(line);
    let answer;
    try {
      servers[command.server] ??= new Dcs();
      answer = { result: (await servers[command.server][command.do](command)) ?? null };
    } catch (error) {
      answer = { error: error.stack };
    }
    process.stdout.write(`\n=${JSON.stringify(answer)}\n`);
  }
  process.exit(0);
})();
