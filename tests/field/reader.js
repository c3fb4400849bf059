// Reads tags once a second with node-opcua's own client, for benchmarks/scan_cost.py.
// Usage: node reader.js URL TAGS WARM_UP SCANS FOLDER
"use strict";
const { setTimeout: sleep } = require("node:timers/promises");
const ua = require("node-opcua");

(async () => {
  const [url, tags, warmUp, scans, folder] = process.argv.slice(2);
  const client = ua.OPCUAClient.create({
    endpointMustExist: false,
    clientCertificateManager: new ua.OPCUACertificateManager({ rootFolder: folder }),
  });
  await client.connect(url);
  const session = await client.createSession();
  const index = (await session.readNamespaceArray()).indexOf("urn:field:dcs");
  const items = Array.from({ length: Number(tags) }, (_, number) => ({
    nodeId: ua.resolveNodeId(`ns=${index};s=Unit.Tag${number}.PV`),
    attributeId: ua.AttributeIds.Value,
  }));

  let before, good = 0, overruns = 0;
  for (let scan = -Number(warmUp); scan < Number(scans); scan++) {
    if (scan === 0) [before, good, overruns] = [process.cpuUsage(), 0, 0];
    const due = performance.now() + 1000;
    good += (await session.read(items)).filter((result) => result.statusCode.isGood()).length;
    overruns += performance.now() > due;
    await sleep(Math.max(due - performance.now(), 0));
  }
  const used = process.cpuUsage(before);
  const cpu = (used.user + used.system) / 1e6;
  const megabytes = (process.resourceUsage().maxRSS * 1024) / 1e6;
  console.log(`\n=${JSON.stringify({ cpu, scans: Number(scans), good, overruns, megabytes })}`);
  await session.close();
  process.exit(0);
})();
