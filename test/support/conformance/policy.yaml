# The tools, resources and prompts that @modelcontextprotocol/conformance expects, written as an ordinary policy.
version: 1
sandboxes:
  default: { warm: 0 }

tools:
  test_simple_text: { description: Returns text., run: echo This is a simple text response for testing. }
  test_error_handling: { description: Fails., script: echo This tool fails on purpose >&2; exit 1 }
  test_tool_with_progress: { description: Reports progress., script: "for n in 1 2 3 4 5 6; do echo $n; sleep 0.5; done" }
  test_image_content: { description: Returns an image., run: [printf, '\211PNG\r\n\032\n'], output: image }
  test_audio_content: { description: Returns audio., run: [printf, 'RIFF\044\0\0\0WAVE'], output: audio }
  test_embedded_resource: { description: Returns a file., run: echo An embedded resource., output: file }
  test_multiple_content_types:
    description: Returns text, an image and a resource.
    run:
      - echo
      - >-
        [{"type": "text", "text": "Three kinds."}, {"type": "image", "mimeType": "image/gif", "data": "R0lGODlh"},
        {"type": "resource", "resource": {"uri": "test://mixed", "text": "A resource."}}]
    output: content
  test_data: { description: Returns data for an id., run: "echo Data for {{id}}", params: { id: { type: integer, required: true } } }
  json_schema_2020_12_tool:
    description: Takes an object.
    run: cat
    params:
      person:
        type: object
        stdin: true
        schema:
          $defs: { address: { type: object, properties: { street: { type: string }, city: { type: string } } } }
          properties: { name: { type: string }, address: { $ref: "#/$defs/address" } }

resources:
  data: { uri: "test://template/{id}/data", description: A template., tool: test_data }
  text: { uri: "test://static-text", description: Text., text: This is the content of the static text resource. }
  binary: { uri: "test://static-binary", description: An image., file: pixel.png }

prompts:
  test_simple_prompt: { description: Has no arguments., text: This is a simple prompt for testing. }
  test_prompt_with_arguments:
    description: Has two arguments.
    text: "Prompt with arguments: arg1='{{arg1}}', arg2='{{arg2}}'"
    arguments:
      arg1: { required: true, suggestions: [paris, park, test] }
      arg2: { required: true }
  test_prompt_with_embedded_resource:
    description: Has a resource.
    text: Process {{resourceUri}}.
    arguments: { resourceUri: { required: true } }
    attach: [text]
  test_prompt_with_image: { description: Has an image., text: Describe it., attach: [binary] }

roles:
  engineer: { tools: [test_*, json_*], prompts: ["*"], resources: ["*"] }
