import { once } from 'node:events';
import { createServer } from 'node:http';
import { json } from 'node:stream/consumers';

/** Each API turns a tool call, or `undefined` for the final answer, into a whole response and into stream events. */
function answerOpenAiResponses({ model }, call) {
  const item = call
    ? {
        type: 'function_call',
        id: `fc_${call.id}`,
        call_id: call.id,
        name: call.name,
        namespace: call.namespace,
        arguments: JSON.stringify(call.args),
      }
    : {
        type: 'message',
        id: 'msg',
        role: 'assistant',
        content: [{ type: 'output_text', text: 'done', annotations: [] }],
      };
  item.status = 'completed';
  const usage = { input_tokens: 1, output_tokens: 1, total_tokens: 2 };
  const response = {
    id: `resp_${item.id}`,
    object: 'response',
    created_at: 1,
    model,
    status: 'completed',
    output: [item],
    usage,
  };
  const events = [
    { type: 'response.created', response },
    { type: 'response.output_item.done', item },
    { type: 'response.completed', response },
  ];
  return { whole: response, events };
}

function answerOpenAiChat({ model }, call) {
  const toolCall = call && {
    index: 0,
    id: call.id,
    type: 'function',
    function: { name: call.name, arguments: JSON.stringify(call.args) },
  };
  const message = { role: 'assistant', content: call ? null : 'done', tool_calls: call && [toolCall] };
  const wrap = (key) => ({
    id: `chat_${call?.id}`,
    created: 1,
    model,
    choices: [{ index: 0, [key]: message, finish_reason: call ? 'tool_calls' : 'stop' }],
  });
  return { whole: wrap('message'), events: [wrap('delta'), '[DONE]'] };
}

function answerAnthropic({ model }, call) {
  const usage = { input_tokens: 1, output_tokens: 1 };
  const message = { id: `msg_${call?.id}`, type: 'message', role: 'assistant', model, content: [], usage };
  const [block, delta] = call
    ? [
        { type: 'tool_use', id: call.id, name: call.name, input: {} },
        { type: 'input_json_delta', partial_json: JSON.stringify(call.args) },
      ]
    : [
        { type: 'text', text: '' },
        { type: 'text_delta', text: 'done' },
      ];
  const events = [
    { type: 'message_start', message },
    { type: 'content_block_start', index: 0, content_block: block },
    { type: 'content_block_delta', index: 0, delta },
    { type: 'content_block_stop', index: 0 },
    { type: 'message_delta', delta: { stop_reason: call ? 'tool_use' : 'end_turn' }, usage },
    { type: 'message_stop' },
  ];
  return { whole: message, events };
}

function answerGemini(_, call) {
  const part = call ? { functionCall: { name: call.name, args: call.args } } : { text: 'done' };
  const whole = { candidates: [{ content: { role: 'model', parts: [part] }, finishReason: 'STOP' }] };
  return { whole, events: [whole] };
}

const APIS = [
  ['/responses', answerOpenAiResponses],
  ['/chat/', answerOpenAiChat],
  ['/messages', answerAnthropic],
  ['', answerGemini],
];

const listTools = ({ tools = [] }) =>
  tools.flatMap(
    (tool) =>
      tool.functionDeclarations ??
      tool.tools?.map((each) => ({ ...each, namespace: tool.name })) ??
      tool.function ??
      tool,
  );

const listResults = ({ input, messages, contents }) =>
  [input ?? messages ?? contents ?? []]
    .flat()
    .flatMap((message) => [
      message,
      ...(Array.isArray(message.content) ? message.content : (message.parts ?? [])),
    ])
    .filter(
      ({ type, role, functionResponse }) =>
        ['function_call_output', 'tool_result'].includes(type) || role === 'tool' || functionResponse,
    );

/**
 * Starts a server that plays a model on the APIs of OpenAI, Anthropic and Gemini. It makes the `calls`, each a
 * `[tool, args]` pair, one at a time. `seen` has the tools and the results that the client last sent to it.
 */
export async function startScriptedModel(calls) {
  const seen = { tools: [], results: [] };
  const server = createServer(async (request, response) => {
    const body = await json(request).catch(() => ({}));
    const [tools, results] = [listTools(body), listResults(body)];
    // Clients also make requests without tools, for example to give the conversation a title.
    if (tools.length > 0) Object.assign(seen, { tools, results });
    const [name, args] = calls[results.length] ?? [];
    const tool =
      name &&
      tools.find(
        (each) =>
          each.name === name || each.name?.endsWith(`warroom_${name}`) || each.name?.endsWith(`__${name}`),
      );
    const [, answer] = APIS.find(([path]) => request.url.includes(path));
    const { whole, events } = answer(body, tool && { ...tool, id: `call_${results.length}`, args });
    if (!body.stream && !request.url.includes('stream'))
      return response.setHeader('content-type', 'application/json').end(JSON.stringify(whole));
    response.setHeader('content-type', 'text/event-stream');
    for (const event of events)
      response.write(
        `${event.type ? `event: ${event.type}\n` : ''}data: ${typeof event === 'string' ? event : JSON.stringify(event)}\n\n`,
      );
    response.end();
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return {
    url: `http://127.0.0.1:${server.address().port}`,
    seen,
    close: () => server.close().closeAllConnections(),
  };
}
