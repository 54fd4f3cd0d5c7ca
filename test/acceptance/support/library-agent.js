// Runs an agent with the library that the first argument names. It is run from where the libraries are installed.
const { WARROOM_URL: url, WARROOM_TOKEN: token } = process.env;
const headers = { Authorization: `Bearer ${token}` };
const MAX_TURNS = 40;

const AGENTS = {
  async vercel() {
    const { createMCPClient } = await import('@ai-sdk/mcp');
    const { openai } = await import('@ai-sdk/openai');
    const { generateText, stepCountIs } = await import('ai');
    const warroom = await createMCPClient({ transport: { type: 'http', url, headers } });
    const tools = await warroom.tools();
    await generateText({ model: openai('gpt-5'), tools, prompt: 'go', stopWhen: stepCountIs(MAX_TURNS) });
    await warroom.close();
  },
  async openai() {
    const { Agent, MCPServerStreamableHttp, run } = await import('@openai/agents');
    const warroom = new MCPServerStreamableHttp({ url, requestInit: { headers } });
    await warroom.connect();
    await run(new Agent({ name: 'agent', mcpServers: [warroom] }), 'go', { maxTurns: MAX_TURNS });
    await warroom.close();
  },
  async langchain() {
    const { MCPAdapter } = await import('@langchain/mcp-adapters');
    const { ChatOpenAI } = await import('@langchain/openai');
    const { createAgent } = await import('langchain');
    const warroom = new MCPAdapter({ servers: { warroom: { url, headers } } });
    const agent = createAgent({
      model: new ChatOpenAI({ model: 'gpt-4.1' }),
      tools: await warroom.listTools(),
    });
    await agent.invoke({ messages: [{ role: 'user', content: 'go' }] }, { recursionLimit: MAX_TURNS });
    await warroom.close();
  },
};

await AGENTS[process.argv[2]]();
