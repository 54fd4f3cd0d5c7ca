/** The names of the built-in tools. */

/** With the policy's commands, all that a bare `*` grants, in this release and in every later one. */
export const WORKSPACE_TOOLS = [
  'workspace_read',
  'workspace_write',
  'workspace_edit',
  'workspace_list',
  'workspace_search',
  'workspace_delete',
] as const;

/** These come with any command, with any bundle, with any prompt and with any skill. */
export const OPERATION_TOOLS = [
  'operation_status',
  'operation_wait',
  'operation_cancel',
  'operation_output',
] as const;
export const BUNDLE_TOOLS = ['bundle_list', 'bundle_call'] as const;
export const PROMPT_TOOL = 'get_prompt';
export const SKILL_TOOL = 'skill_read';

export const BUILT_INS = [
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
export type BuiltInName = (typeof BUILT_INS)[number];
