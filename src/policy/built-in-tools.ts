/** The names of the built-in tools. */

/** A bare `*` grants these tools and the policy's commands. It must never grant more, even in a later release. */
export const WORKSPACE_TOOLS = [
  'workspace_read',
  'workspace_write',
  'workspace_edit',
  'workspace_list',
  'workspace_search',
  'workspace_delete',
] as const;

/** A role gets these tools automatically if it has any command. */
export const OPERATION_TOOLS = [
  'operation_status',
  'operation_wait',
  'operation_cancel',
  'operation_output',
] as const;
/** A role gets these tools automatically if it has any bundle. */
export const BUNDLE_TOOLS = ['bundle_list', 'bundle_call'] as const;
/** A role gets this tool automatically if it has any prompt that is offered as a tool. */
export const PROMPT_TOOL = 'get_prompt';
/** A role gets this tool automatically if it has any skill. */
export const SKILL_TOOL = 'skill_read';

/** The built-in tools of release 0.1.0. A glob such as `room_*` can grant only these, so never add to this list. */
export const FIRST_RELEASE_TOOLS = [
  ...WORKSPACE_TOOLS,
  ...OPERATION_TOOLS,
  'room_info',
  'room_close',
  'server_list',
  'server_enable',
  'server_disable',
  ...BUNDLE_TOOLS,
  PROMPT_TOOL,
  SKILL_TOOL,
  'room_set_status',
  'room_run_gates',
  'channel_post',
  'channel_read',
  'memory_publish',
  'memory_search',
  'memory_delete',
  'role_list',
  'role_create',
  'role_delete',
  'command_set',
  'command_delete',
  'user_set_prompt',
] as const;

/** Add a new tool at the end. A role gets it only by naming it, so that an upgrade never widens an existing policy. */
export const BUILT_IN_TOOL_NAMES = [...FIRST_RELEASE_TOOLS] as const;
export type BuiltInName = (typeof BUILT_IN_TOOL_NAMES)[number];
