// Starts an MCP server, lists its tools, and makes each call. Prints what came back, as JSON.
// Usage: node session.mjs 1|2 '{"command": [...], "calls": [[name, arguments], ...]}'
const [generation, plan] = process.argv.slice(2);
const { command, calls } = JSON.parse(plan);
const modules = {
  1: ["@modelcontextprotocol/sdk/client/index.js", "@modelcontextprotocol/sdk/client/stdio.js"],
  2: ["@modelcontextprotocol/client", "@modelcontextprotocol/client/stdio"],
}[generation];
const { Client } = await import(modules[0]);
const { StdioClientTransport } = await import(modules[1]);

const options = generation === "2" ? { versionNegotiation: { mode: "auto" } } : {};
const client = new Client({ name: "test", version: "1" }, options);
await client.connect(
  new StdioClientTransport({ command: command[0], args: command.slice(1), env: process.env }),
);
const { tools } = await client.listTools();
const results = [];
for (const [name, given] of calls) {
  results.push(await client.callTool({ name, arguments: given }));
}
await client.close();
console.log(JSON.stringify({ tools, results }));
